import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]
FILES = [
    path.relative_to(ROOT)
    for folder in SETUP["package-dir"].values()
    for path in (ROOT / folder).rglob("[!.]*")
    if path.is_file() and "__pycache__" not in path.parts
]


def test_every_folder_is_a_listed_package():
    assert {".".join(("lockfeed", *path.parent.parts)) for path in FILES} == set(SETUP["packages"])


def test_every_data_file_goes_into_the_wheel():
    assert not [path for path in FILES if not any(map(path.match, ["*.py", *SETUP["package-data"]["*"]]))]
