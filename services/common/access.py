"""Who may call what. A method with no entry here cannot be served."""

from fedspn.base.trust.identity import QUERYING_ROLES, ROLES, Role

ACCESS: dict[str, tuple[Role, ...]] = {
    "fedspn.v1.PeerService.Join": ("party",),
    "fedspn.v1.PeerService.DistributeShares": ("party",),
    "fedspn.v1.PeerService.ReduceDegree": ("party",),
    "fedspn.v1.PeerService.OpenValues": ("party",),
    "fedspn.v1.PartyService.GetSchema": ("coordinator",),
    "fedspn.v1.PartyService.RunStage": ("coordinator",),
    "fedspn.v1.PartyService.GetInventory": ("coordinator",),
    "fedspn.v1.PartyService.Settle": ("coordinator",),
    "fedspn.v1.PartyService.GetOffers": ("gateway",),
    "fedspn.v1.PartyService.AnswerQuery": ("gateway",),
    "fedspn.v1.PartyService.ReleaseShares": ("gateway",),
    "fedspn.v1.CoordinatorService.SubmitJob": ("operator",),
    "fedspn.v1.CoordinatorService.WatchJob": ("operator",),
    "fedspn.v1.CoordinatorService.ListJobs": ("operator",),
    "fedspn.v1.CoordinatorService.CancelJob": ("operator",),
    "fedspn.v1.CoordinatorService.DeleteModel": ("operator",),
    "fedspn.v1.CoordinatorService.ListModels": QUERYING_ROLES,
    "fedspn.v1.CoordinatorService.GetModel": QUERYING_ROLES,
    "fedspn.v1.GatewayService.DescribeModel": QUERYING_ROLES,
    "fedspn.v1.GatewayService.Query": QUERYING_ROLES,
    "fedspn.v1.GatewayService.QueryPlaintext": QUERYING_ROLES,
    "fedspn.v1.GatewayService.ExportShares": QUERYING_ROLES,
    "fedspn.v1.DiagnosticService.Echo": ROLES,
    "fedspn.v1.DiagnosticService.Diagnose": ("operator", "party", "coordinator"),
    "grpc.health.v1.Health.Check": ROLES,
    "grpc.health.v1.Health.List": ROLES,
    "grpc.health.v1.Health.Watch": ROLES,
    "grpc.reflection.v1alpha.ServerReflection.ServerReflectionInfo": ROLES,
}
