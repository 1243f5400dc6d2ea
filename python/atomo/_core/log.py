"""The logger `atomo`, which is heard unless the application says otherwise."""

import logging

NAME = "atomo"


def say(level: int, text: str) -> None:
    """Log through the application's handlers, or to standard error if it has none."""
    # `dictConfig` disables the loggers that exist by then, so this one is made late.
    logger = logging.getLogger(NAME)
    # The root's default level would hide the report. A higher one is the application's own wish.
    if logger.level == logging.NOTSET and logger.getEffectiveLevel() == logging.WARNING:
        logger.setLevel(logging.INFO)
    # A handler that stayed would repeat each line once the application has added its own.
    handler = logging.NullHandler() if logger.hasHandlers() else logging.StreamHandler()
    logger.addHandler(handler)
    try:
        logger.log(level, text, stacklevel=2)
    finally:
        logger.removeHandler(handler)
