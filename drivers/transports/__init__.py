"""Links to instruments: bytes over VISA or a serial port, and lines of text kept in step."""
