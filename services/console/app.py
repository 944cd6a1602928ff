"""What both consoles have: the frame around a page, and a page for every error."""

import sys
from datetime import UTC, datetime

from flask import Flask, render_template, request
from markupsafe import Markup
from werkzeug.exceptions import HTTPException

from fedspn.base import errors
from fedspn.base.presentation import html
from fedspn.base.presentation.content import Presentation, sentence
from services.console.guard import Guard

Page = tuple[str, int]
_MOST_BYTES = 256_000_000
_ERRORS: dict[type[Exception], tuple[int, str]] = {
    errors.NotFoundError: (404, "Not found"),
    errors.InputError: (400, "That cannot be done"),
    errors.BudgetError: (429, "A budget is used up"),
    errors.RefusedError: (403, "Not allowed"),
    errors.UnavailableError: (503, "The federation cannot be reached"),
    errors.DeadlineError: (503, "The federation did not answer in time"),
    errors.FedSpnError: (502, "That did not work"),
}
_STATUSES = {
    401: "Not signed in",
    403: "Not allowed",
    404: "Not found",
    413: "That file is too large",
}


def error_status(error: errors.FedSpnError) -> int:
    return _status_and_title(error)[0]


def _status_and_title(error: errors.FedSpnError) -> tuple[int, str]:
    return next(page for kind, page in _ERRORS.items() if isinstance(error, kind))


def _presented(presentation: Presentation) -> Markup:
    """All but its title, under a page's own heading. The renderer escapes every text."""
    return Markup(html.body(presentation))


def _when(moment: datetime | str) -> str:
    moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    return f"{moment.astimezone(UTC):%d %b %Y, %H:%M} UTC".lstrip("0")


def _error_page(error: Exception) -> Page:
    if isinstance(error, HTTPException):
        status = error.code or 500
        title, text = _STATUSES.get(status, error.name), str(error.description)
    elif isinstance(error, errors.FedSpnError):
        status, title = _status_and_title(error)
        text = sentence(error)
    else:  # its text may quote a cell
        print(f"error: unexpected {type(error).__name__} in {request.endpoint}", file=sys.stderr)
        status, title, text = 500, "Something went wrong", "The console's terminal says where."
    return render_template("error.html", title=title, text=text, status=status), status


def new_app(guard: Guard, role: str, name: str, sections: dict[str, str]) -> Flask:
    """`sections` has the label of each path in the menu."""
    app = Flask("services.console")
    app.config.update(MAX_CONTENT_LENGTH=_MOST_BYTES, MAX_FORM_PARTS=2000)
    app.jinja_env.trim_blocks = app.jinja_env.lstrip_blocks = True
    app.jinja_env.globals |= {"role": role, "whose": name, "sections": sections}
    app.jinja_env.filters |= {"when": _when, "sentence": sentence, "number": "{:,}".format}
    app.jinja_env.filters["presented"] = _presented
    app.register_error_handler(Exception, _error_page)
    guard.protect(app)
    return app
