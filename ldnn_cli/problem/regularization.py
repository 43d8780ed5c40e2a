"""What `regularize:` asks for."""

from ldnn_cli.problem.fields import Fields
from ldnn_cli.problem.model import Regularization
from ldnn_cli.problem.schema import Smoothing

_ON, _OFF = ("auto", "true", "yes", "on"), ("false", "no", "off")
_ORDERS = ("0", "1", "2")


def read_regularization(written: str | Smoothing | None, fields: Fields) -> Regularization | None:
    if written is None or (isinstance(written, str) and written.lower() in _OFF):
        return None
    if isinstance(written, str):
        if written.lower() not in _ON:
            fix = "write auto, or a mapping such as {noise: 1e-3, nonnegative: true}"
            fields.complain(("regularize",), f"cannot read '{written}'", fix)
        return Regularization()

    def positive(key: str, text: str | None) -> float | None:
        value = None if text is None or text.lower() == "auto" else fields.number(("regularize", key), text)
        if value is not None and value <= 0:
            fields.complain(("regularize", key), f"the {key} must be positive", "correct it, or leave it out")
        return value

    if written.order not in _ORDERS:
        fix = "use 0 to keep the solution small, 1 to keep it level, or 2 to keep it straight"
        fields.complain(("regularize", "order"), f"there is no order {written.order}", fix)
    order = _ORDERS.index(written.order) if written.order in _ORDERS else 0
    return Regularization(
        positive("noise", written.noise), written.nonnegative, order, positive("weight", written.weight)
    )
