"""What the converter raises and warns."""


class ConversionError(ValueError):
    """The model cannot be converted. The message names the cause."""


class ConversionWarning(UserWarning):
    """The model converted, but is slower or less accurate than its author would expect."""


class InternalError(RuntimeError):
    """A fault in bnnconv, and not in the model."""

    def __str__(self) -> str:
        return f"{super().__str__()}. This is a bug in bnnconv; please report it."
