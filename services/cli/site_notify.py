"""`fedspn site notify`."""

from fedspn.base.errors import FedSpnError, InputError
from services.cli import options as o
from services.cli.terminal import print_json


def notify(config: o.Config, as_json: o.Json = False) -> None:
    """Send a test notification by the webhook and the e-mail that the config names.

    \b
    Example: fedspn site notify --config party.yaml
    """
    from fedspn.base.files import load
    from fedspn.base.trust.credential import Credential
    from services.party.config import PartyConfig
    from services.party.notify.message import as_a_test
    from services.party.notify.notifier import ways_of

    settings = load(PartyConfig, config)
    if not (ways := ways_of(settings.notify)):
        raise InputError(f"{config} names no way to notify; add notify.webhook or notify.email")
    message = as_a_test(Credential.read(settings.identity).identity.member)
    results, errors = [], []
    for way in ways:
        try:
            results.append({"way": way.name, "ok": True, "to": way.send(settings, message)})
            if not as_json:
                print(f"sent the {way.name} to {results[-1]['to']}", flush=True)
        except FedSpnError as error:
            results.append({"way": way.name, "ok": False, "error": str(error)})
            errors.append(error)
    if as_json:
        print_json({"ok": not errors, "notifications": results})
    if errors:
        kind = InputError if all(isinstance(each, InputError) for each in errors) else FedSpnError
        raise kind("\n".join(map(str, errors)))
