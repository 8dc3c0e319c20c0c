"""The `[streamed]` table."""

from lockfeed.controller.settings.fields import Section


class StreamedSettings(Section):
    """Settings of the streamed loop."""
