"""What pickles name: public modules, and for formats 1 to 3 the paths in one table."""

import sys
from types import ModuleType

# The older formats name the private module that held each object. These modules have since gone,
# or lost an object, so each is made to offer all that the public module beside it does.
_MOVED = {
    "xiarray._backend.bound": "xiarray.simulate",
    "xiarray._inference.conditional": "xiarray",
    "xiarray._inference.independence": "xiarray",
    "xiarray._inference.serial": "xiarray",
    "xiarray._inputs": "xiarray",
    "xiarray._inputs.warnings": "xiarray",
    "xiarray._tables.pairwise": "xiarray",
    "xiarray._tables.predictors": "xiarray",
}
_RENAMED = {"Bound": "HashablePartial"}


def name_public_modules(*modules: ModuleType) -> None:
    """Have each object that `modules` export claim to live there, so that it is free to move."""
    for module in modules:
        for name in module.__all__:
            if callable(exported := getattr(module, name)):
                exported.__module__ = module.__name__


def open_old_paths() -> None:
    """Let `pickle` find each object where an older format says that it is."""
    for old, new in _MOVED.items():
        module = sys.modules.setdefault(old, ModuleType(old))
        vars(module)["__getattr__"] = lambda name, new=new: _moved(sys.modules[new], name)


def _moved(module: ModuleType, name: str) -> object:
    if name.startswith("_"):  # Tools ask any module for such names as `__path__`.
        raise AttributeError(name)
    return getattr(module, _RENAMED.get(name, name))
