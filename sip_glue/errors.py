"""What goes wrong in SIP, by whose fault."""


class ParseError(ValueError):
    """The peer sent something malformed. The text names the cause and quotes none of it."""


class UnreachableError(Exception):
    """A next hop has no address that we can send to."""
