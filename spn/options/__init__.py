"""The options of each kind of job, declared once, as classes with annotated attributes.

The commands' flags, the forms' fields, the validation, the wire format and the approver's lines
are all derived from these classes. `fedspn --help` imports them, so apart from `validation`, no
module here may import NumPy, pydantic or gRPC when it is loaded.

A new option needs its declaration here, a field of the same name in the message `TrainingOptions`,
and a keyword of the same name in `Client`. A new kind of job adds a module here.
"""
