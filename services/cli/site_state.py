"""A party's state and identity, for the commands that run beside it."""

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from fedspn.base.errors import InputError
from services.cli.options import open_model

if TYPE_CHECKING:
    from fedspn import Model
    from services.party.config import PartyConfig
    from services.party.ledger import Ledger


@contextmanager
def open_ledger(config: Path) -> Iterator["Ledger"]:
    from fedspn.base.files import load
    from services.party.config import PartyConfig
    from services.party.ledger import DATABASE_FILE, Ledger

    state = load(PartyConfig, config).state
    if not (state / DATABASE_FILE).exists():
        raise InputError(f"{state} holds no party's state; run this where the party has run")
    ledger = Ledger(state)
    with closing(ledger.database):
        yield ledger


@contextmanager
def party_model(name: str, settings: "PartyConfig", profile: Path | None) -> Iterator["Model"]:
    """With no profile, it asks in the party's own name."""
    from fedspn.base.files import write, yaml_text

    with tempfile.TemporaryDirectory() as folder:
        if profile is None:
            paths = {"roster": settings.roster, "identity": settings.identity}
            profile = Path(folder, "profile.yaml")
            write(profile, yaml_text({key: str(path.absolute()) for key, path in paths.items()}))
        with open_model(name, profile) as model:
            yield model
