"""The `[lockin]` table."""

from lockfeed.controller.settings.fields import Section


class LockinSettings(Section):
    """Settings of the lockin loop."""
