"""Asks every party which data sets it offers."""

from fedspn.base.errors import FedSpnError, UnavailableError
from fedspn.v1 import party_pb2 as pb
from fedspn.v1.dataset_pb2 import DatasetOffer, SiteOffer
from services.common.rpc_client import ask_each
from services.common.runtime import Runtime


async def site_offers(runtime: Runtime, timeout: float) -> list[SiteOffer]:
    """One for each party on the roster. That of a party which cannot be asked says why."""

    async def ask(name: str) -> list[DatasetOffer]:
        remote = runtime.remotes.party(name)
        try:
            answer = await remote.call(pb.GetDatasetsRequest(), pb.GetDatasetsResponse, timeout)
        except UnavailableError:
            raise
        except FedSpnError:  # releases 0.1 and 0.2 lack that call, but tell of an only data set
            only = await remote.call(pb.GetSchemaRequest(), pb.GetSchemaResponse, timeout)
            if only.helper:
                return []
            return [DatasetOffer(name=only.dataset, schema_json=only.schema_json)]
        return list(answer.datasets)

    parties = runtime.trust.roster.parties
    answers, failures = await ask_each(parties, ask)
    return [
        SiteOffer(site=name, datasets=answers.get(name), error=str(failures.get(name, "")))
        for name in parties
    ]
