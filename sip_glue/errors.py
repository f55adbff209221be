"""The error for whatever a peer sent that is malformed."""


class ParseError(ValueError):
    """The text names the cause and quotes none of the input, so it is safe to send back."""
