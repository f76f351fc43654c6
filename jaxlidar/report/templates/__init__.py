"""The pages' templates. Every value is escaped, and a policy forbids any request or foreign script."""

import base64
import hashlib
import importlib.resources
from typing import Any

import jinja2
import markupsafe


def render(name: str, **values: Any) -> str:
    """A template of this folder, filled in."""
    script = importlib.resources.files(__name__).joinpath("viewer.js").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template(name).render(
        script=markupsafe.Markup(script), digest=digest, **values
    )
