"""The numerical forms: the same filter in exact arithmetic, different in round-off and cost."""

from torchkf._support.errors import InputError
from torchkf.filters.forms.dense import JosephForm, StandardForm
from torchkf.filters.forms.form import Form
from torchkf.filters.forms.information import InformationForm
from torchkf.filters.forms.square_root import SquareRootForm, SvdForm
from torchkf.filters.forms.ud import UdForm

STANDARD, SQUARE_ROOT = StandardForm(), SquareRootForm()
FORMS = {form.name: form for form in (STANDARD, JosephForm(), SQUARE_ROOT, UdForm(), SvdForm(), InformationForm())}


def named_form(name: str) -> Form:
    if name not in FORMS:
        raise InputError(f"form must be one of {', '.join(FORMS)}, not {name!r}")
    return FORMS[name]
