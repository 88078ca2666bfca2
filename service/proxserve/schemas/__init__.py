"""Request and reply models, a module to a route family. Importing it registers every route."""

import importlib
import pkgutil

importlib.import_module("proxserve.core.operators")
for _module in pkgutil.iter_modules(__path__, f"{__name__}."):
    importlib.import_module(_module.name)
