from pathlib import Path
from types import SimpleNamespace

import pytest

from lockfeed.cli import main, signals
from lockfeed.controller.clock import RealClock
from lockfeed.sim.emulators import emulate
from lockfeed.sim.plants.plant import Plant
from lockfeed.sim.plants.settings import PlantSettings

RIG = (Path(__file__).parents[1] / "fixtures/rig-v1.toml").read_text(encoding="utf-8")


@pytest.fixture
def lockfeed(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in a scratch folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signals, "install", lambda: None)

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["lockfeed", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=ended.value.code, out=out, err=err)

    return run


@pytest.fixture
def bench(tmp_path):
    """An emulator with a peak at 5.4, and the version-1 rig file pointing at it as rig.toml."""
    with emulate("scpi", Plant(PlantSettings(centre=5.4, width=2, noise=0.002), RealClock())) as emulator:
        text = RIG.replace("TCPIP::127.0.0.1::5025::SOCKET", emulator.address)
        (tmp_path / "rig.toml").write_text(
            text.replace("0.3", "10") + "give_up_after = 1\n", encoding="utf-8"
        )
        yield emulator
