"""What a party's jobs and queries work with."""

from dataclasses import dataclass

from fedspn.base.errors import NotFoundError
from services.common.runtime import Runtime
from services.party.config import PartyConfig
from services.party.data_sources import DataSources
from services.party.datasets import Dataset
from services.party.holder_policies import HolderPolicies
from services.party.peers import Peers
from services.party.state.database import PartyState
from services.party.state.fit_store import FitStore
from services.party.state.share_store import ShareStore


@dataclass(frozen=True)
class PartyContext:
    config: PartyConfig
    runtime: Runtime
    datasets: dict[str, Dataset]
    state: PartyState
    shares: ShareStore
    fits: FitStore
    peers: Peers
    policies: HolderPolicies
    sources: DataSources

    @property
    def name(self) -> str:
        return self.runtime.trust.me.member

    def dataset(self, name: str) -> Dataset:
        return self.datasets[self.dataset_name(name)]

    def dataset_name(self, name: str) -> str:
        """With no name, that of the only one."""
        if not name and len(self.datasets) == 1:
            return next(iter(self.datasets))
        if name not in self.datasets:
            offered = ", ".join(self.datasets) or "none"
            problem = f"has no data set {name[:63]!r}" if name else "needs a data set to be named"
            raise NotFoundError(f"site {self.name} {problem}; it offers: {offered}")
        return name
