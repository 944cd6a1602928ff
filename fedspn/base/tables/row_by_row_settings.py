"""What a site states about its file for noisy jobs, which may not infer it from the rows."""

from typing import Literal

from pydantic import Field

from fedspn.base.files import Settings


class RowByRowSettings(Settings):
    header_row: int | None = Field(default=None, ge=0)
    """Counted from 1. It is 0 for a text file of 0 and 1 that has no header."""
    decimal: Literal[".", ","] | None = None
    multiline: bool = False
    """Quoted cells may hold line breaks. The site vouches that every quotation is closed."""
    row_names: bool = False
    """Each row starts with a name that has no heading, as R writes them."""
