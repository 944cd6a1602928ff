"""`fedspn demo --browser`."""

from collections.abc import Iterator
from contextlib import contextmanager

from fedspn import Client
from fedspn.base.files import read_yaml, write, yaml_text
from services.cli.terminal import job_progress
from services.console.guard import Guard
from services.console.research import research_app
from services.console.serving import serving, show, wait
from services.console.site import site_app
from services.local import processes
from services.local.setup import Folder


@contextmanager
def _approving_by_hand(folder: Folder, site: str) -> Iterator[None]:
    config = read_yaml(folder.config(site))
    config["policy"] |= {"approval": "manual", "privacy": {"max_epsilon": 2, "total_epsilon": 4}}
    write(folder.config(site), yaml_text(config))
    service = [each for each in folder.layout().services if each.name == site]
    processes.stop(folder, service)
    children = processes.start(folder, service, tied=True)
    try:
        yield
    finally:
        processes.kill(children)


def in_browser(folder: Folder, client: Client, site: str, outcome: str) -> None:
    print("\n2. Training a risk model, and counting patients for a Table 1.", flush=True)
    model = {"name": "heart", "outcome": outcome, "components": 30, "holdout": 0.2}
    with job_progress() as progress:
        purpose = "Find which outpatients should be referred to cardiology."
        client.train(**model, purpose=purpose, progress=progress)  # type: ignore[arg-type]
    client.tabulate(outcome, purpose="Describe the cohort.")
    mine, theirs = Guard.of(None), Guard.of(None)
    with (
        _approving_by_hand(folder, site),
        research_app(folder.profile, mine) as app,
        serving(app, 0) as research,
        serving(site_app(folder.config(site), theirs), 0) as approver,
    ):
        purpose = "Publish the referral model with a paper, so that other hospitals can use it."
        client.train(**model, purpose=purpose, epsilon=1, wait=False)  # type: ignore[arg-type]
        research, approver = f"{research}?token={mine.token}", f"{approver}?token={theirs.token}"
        print(f"\n3. A researcher's console: {research}")
        print(f"   The console of {site}, where a job waits for approval: {approver}")
        print("   Ctrl-C stops everything.", flush=True)
        show(approver)
        show(research)
        wait()
