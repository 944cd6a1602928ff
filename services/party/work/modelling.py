"""What all jobs that train a model do alike."""

from dataclasses import asdict, replace
from functools import cached_property

from fedspn.base.survival.request import follow_up_spec
from fedspn.base.tables.selection import SelectedRows
from fedspn.base.wire.manifests import checked_plan, record_options, structure_message
from fedspn.v1 import model_pb2
from services.common.logs import log
from services.party.state.data_provenance import note_check
from services.party.state.fit_store import Snapshot
from services.party.work.reading import ReadingJob
from spn.hazard.support import Support
from spn.learning.plan import Plan
from spn.learning.validation import Validation
from spn.survival.follow_up import FollowUp, Mask
from spn.unused_columns import blanked, left_out


class ModelJob(ReadingJob):
    @cached_property
    def _plan(self) -> Plan:
        return checked_plan(self._schema, len(self._participants.sites), self._options)

    def _begin_use(self, selected: SelectedRows) -> Snapshot:
        unused = [self._positions[each] for each in left_out(self._schema, self._options.outcome)]
        return super()._begin_use(replace(selected, codes=blanked(selected.codes, unused)))

    def _follow_up(self, snapshot: Snapshot) -> tuple[FollowUp, Mask]:
        return follow_up_spec(self._schema, self._options).read(snapshot.codes, snapshot.numbers)

    def _note_check(self, *, failed: bool) -> None:
        """Keeps the result of this site's private check of the model. It blocks."""
        note_check(self._party.state.database, self._id, failed=failed)
        if failed:
            model = self._kind.subject(self._spec.version)
            self._party.state.record("this site", "check", "failed", id=self._id, model=model)
            log.warning("this site's rows contradict %s; see `fedspn site models`", model)

    def _manifest(
        self, score: float | None, validation: Validation | None, support: Support | None = None
    ) -> model_pb2.Manifest:
        request, cast = self._request, self._spec.cast
        names = set(cast.datasets) or {request.dataset}
        manifest = model_pb2.Manifest(
            name=request.model,
            version=self._spec.version,
            job_id=self._id,
            dataset=min(names) if len(names) == 1 else "",
            datasets=cast.datasets if len(names) > 1 else (),
            members=cast.members,
            queriers=request.queriers,
            purpose=request.purpose if cast.members else "",
            schema_json=self._spec.schema_json,
            structures=map(structure_message, self._plan.structures),
            trained_by=self._participants.sites,
            created_at=request.created_at,
            holdout_log_density=score,
            validation=None if validation is None else model_pb2.Validation(**asdict(validation)),
        )
        if self._plan.frame:
            manifest.frame.CopyFrom(model_pb2.StructureFrame(**asdict(self._plan.frame)))
        if support:
            manifest.follow_up.CopyFrom(model_pb2.FollowUpSupport(**asdict(support)))
        record_options(manifest, request.options)
        return manifest
