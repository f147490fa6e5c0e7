"""The methods. Each import of one below makes it a choice for `method`, by its `name`."""

from .._arrays import checks
from .method import Method as Method

# isort: off
from .methods import Auto as Auto
from .methods import PDCAe as PDCAe
from .methods import PDCA as PDCA
from .methods import GIST as GIST

# isort: on

METHODS: dict[str, type[Method]] = {
    cls.name: cls for cls in checks.subclasses_among(globals(), Method) if cls is not Method
}
