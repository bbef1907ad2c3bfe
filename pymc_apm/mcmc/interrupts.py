"""Recognising a Ctrl-C that has passed through compiled code."""


def reraise_interrupt(error: BaseException | None) -> None:
    """Raise the Ctrl-C behind ``error``, if any: from compiled code it comes as a SystemError."""
    while isinstance(error, SystemError):
        error = error.__cause__ or error.__context__
    if isinstance(error, KeyboardInterrupt):
        raise error from None
