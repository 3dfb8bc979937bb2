"""``mp.model`` and ``mp.fit``: the only place that joins the stages."""

from multipanel.api.functions import fit, methods, model, within
from multipanel.api.models import Model
from multipanel.api.saving import load

__all__ = ["Model", "fit", "load", "methods", "model", "within"]
