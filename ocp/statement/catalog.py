"""Find bundled models and scenarios by name, and run a user's model file."""

import importlib
import os
import sys
import traceback
import types
from pathlib import Path

from ocp.errors import InputError, unknown
from ocp.files.text import read_text
from ocp.statement.model import Model


def _bundled(folder: str, suffix: str) -> dict[str, Path]:
    package = Path(__file__).parent.parent
    # A wheel holds the folder inside the package, and a checkout beside it.
    root = package if (package / folder).is_dir() else package.parent
    files = sorted((root / folder).glob(f"*{suffix}"))
    return {file.stem: file for file in files if not file.stem.startswith("_")}


def bundled_models() -> dict[str, Path]:
    return _bundled("models", ".py")


def bundled_scenarios() -> dict[str, Path]:
    return _bundled("scenarios", ".toml")


def bundled_tables() -> dict[str, Path]:
    return _bundled("scenarios", ".csv")


def is_model_file(reference: object) -> bool:
    return isinstance(reference, str | os.PathLike) and str(reference).lower().endswith(".py")


def find_model(reference: object) -> Model:
    """The model behind a Model, a bundled name or the path of a .py file."""
    if isinstance(reference, Model):
        return reference
    if is_model_file(reference):
        return _run(Path(str(reference)))
    if not isinstance(reference, str):
        raise InputError(f"expected a model's name or the path of a .py file, not {reference!r}.")
    module = sys.modules.get(f"ocp.models.{reference}")
    if not hasattr(module, "model"):
        if reference not in bundled_models():
            raise InputError(
                f"{unknown('model', reference, bundled_models())} Or give the path of a .py file."
            )
        module = importlib.import_module(f"ocp.models.{reference}")
    model: Model = vars(module)["model"]
    return model


def find_scenario(reference: str | os.PathLike[str]) -> Path:
    """The file behind a path or a bundled name. A file of that name comes first."""
    path, name = Path(reference), str(reference)
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an overlong name)
        return path
    bundled = bundled_scenarios()
    if name in bundled:
        return bundled[name]
    if path.suffix or path.name != name:
        return path  # the reader says what is wrong with it
    raise InputError(f"{unknown('scenario', name, bundled)} Or give the path of a .toml file.")


def find_table(reference: str | os.PathLike[str]) -> Path:
    """The file behind a path or a bundled table's name. A file of that name comes first."""
    path = Path(reference)
    return path if os.path.isfile(path) else bundled_tables().get(str(reference), path)  # noqa: PTH113


def _run(path: Path) -> Model:
    source = read_text(path)
    module = types.ModuleType(f"_ocp_user_{path.stem}")
    module.__file__ = str(path)
    folder = str(path.resolve().parent)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    sys.path.append(folder)  # so that it can import its neighbours
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}. Mend that line.") from None
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{where}: {cause}") from error
    finally:
        sys.path.remove(folder)
    model = vars(module).get("model")
    if not isinstance(model, Model):
        raise InputError(f"{path}: defines no model. Add `model = ocp.Model(...)` to it.")
    return model
