"""One thing that is wrong."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    kind: str  # a fixed name, for scripts
    text: str
    fix: str = ""
    fatal: bool = False  # the estimate cannot work until it is mended

    def __str__(self) -> str:
        return f"{self.text} {self.fix}".strip()
