"""One instrument's form, with the buttons that look for it and test it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from PyQt6.QtWidgets import QMenu

from lockfeed.controller.errors import LockfeedError
from lockfeed.controller.instruments.base import InstrumentSettings
from lockfeed.controller.instruments.registry import driver_class, driver_names
from lockfeed.gui.catalogue import Catalogue
from lockfeed.gui.panels.fields import Pick
from lockfeed.gui.panels.form import TableForm
from lockfeed.gui.panels.schema import settings_of
from lockfeed.gui.panels.widgets import button, label, row, set_role
from lockfeed.gui.status import sentence
from lockfeed.gui.tasks import Task

#: The keys that say what kind of instrument it is, and so which channels it has.
KINDS = ("driver", "preset")
Addresses = Sequence[tuple[str, str]]


def settings_class(driver: object) -> type[InstrumentSettings]:
    """The keys of a driver; of one that is unknown or cannot be loaded, only the key that names it."""
    model: type[InstrumentSettings] = InstrumentSettings
    with suppress(LockfeedError):
        model = driver_class(str(driver)).Settings
    return model


class InstrumentForm(TableForm):
    def __init__(
        self,
        name: str,
        table: Mapping[str, Any],
        test: Callable[[], Callable[[], str]],
        catalogue: Catalogue,
    ) -> None:
        """`test` gives the work that tests the instrument as it is described at that moment."""
        settings = sorted(settings_of(settings_class(table.get("driver"))), key=lambda s: s.key not in KINDS)
        super().__init__(f"Instrument {name}", ("instruments", name), settings, table, KINDS)
        for key, list_choices in zip(KINDS, (driver_names, catalogue.list_presets), strict=True):
            if isinstance(field := self.fields.get(key), Pick):
                field.offer(list_choices())
        self.task = Task(self)
        self.task.failed.connect(lambda error: self._say(str(error), "problem"))
        self.typed.connect(self._forget)
        self.result = label(wrap=True)
        self.result.hide()
        self.test = button(
            "Test connection",
            lambda: self._ask(test(), partial(self._say, role="good")),
            "Connect, and read the channels in use. Nothing moves.",
        )
        self.find_ports = button(
            "Find addresses",
            lambda: self._ask(catalogue.list_addresses, self._offer),
            "List ports and VISA resources",
        )
        self.body.addLayout(row(self.test, self.find_ports, None))
        self.body.addWidget(self.result)
        self.find_ports.setVisible("address" in self.fields)

    def _ask(self, work: Callable[[], Any], then: Callable[[Any], object]) -> None:
        self._say("Asking…", "muted")
        self.task.run(work, then)

    def _forget(self) -> None:
        """A verdict on other settings would mislead."""
        if not self.task.busy:
            self._say("", "")

    def _say(self, text: str, role: str) -> None:
        self.result.setText(sentence(text))
        self.result.setVisible(bool(text))
        set_role(self.result, role)

    def _offer(self, addresses: Addresses) -> None:
        self._say(
            "" if addresses else "No serial port or VISA resource was found. Type the address.", "muted"
        )
        if addresses:
            menu = QMenu(self)
            for address, description in addresses:
                menu.addAction(f"{address}   {description}".replace("&", "&&"), partial(self._take, address))
            menu.popup(self.find_ports.mapToGlobal(self.find_ports.rect().bottomLeft()))

    def _take(self, address: str) -> None:
        self.fields["address"].present(address)
        self.fields["address"].entered.emit()
