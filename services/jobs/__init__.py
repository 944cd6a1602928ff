"""Every kind of job, declared once for the coordinator, the parties and the approvers."""
