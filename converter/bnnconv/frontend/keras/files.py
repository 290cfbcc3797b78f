"""Loads .h5 files, .keras archives and SavedModel folders, without running code that is stored in them."""

import contextlib
import copy
import importlib
import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bnnconv.errors import ConversionError
from bnnconv.frontend.keras import keras, tf
from bnnconv.spec.ops import DEFAULT_SIGNATURE

LARQ_NEEDS_KERAS_2 = (
    "Larq needs Keras 2, and this is Keras 3. Install tf-keras, set the environment variable "
    "TF_USE_LEGACY_KERAS=1 before TensorFlow is imported, and build or load the model again."
)
_TRUSTED_PACKAGES = ("keras", "tf_keras", "tensorflow", "larq", "larq_zoo", "bnnconv")
# What a TFOpLambda layer may not name: these reach files, Python or the process.
_UNTRUSTED_OPS = (
    "io.",
    "data.",
    "raw_ops.",
    "compat.v1.",
    "keras.utils.",
    "py_function",
    "numpy_function",
    "print",
    "load_",
)
_MAX_CONFIG_BYTES = 1 << 28


# Options that only training reads, by the ends of their names, and what takes their place.
_FOR_TRAINING = {"initializer": "zeros", "regularizer": None, "constraint": None, "compile_config": None}


@dataclass(frozen=True)
class SavedSignature:
    function: Any
    input_names: list[str]
    output_names: list[str]


@dataclass(frozen=True)
class SavedModel:
    """A SavedModel's functions, the default one first. It keeps `owner`, and so its variables, alive."""

    owner: Any
    signatures: dict[str, SavedSignature]


def load(path: Path, kind: str, custom_objects: dict[str, Any], safe_mode: bool) -> Any:
    try:
        if kind == "folder" and not (path / "config.json").is_file():
            return _load_saved_model(path, custom_objects, safe_mode)
        config, version = _read_h5(path) if kind == "h5" else _read_archive(path)
        with contextlib.suppress(Exception):  # as it is, if it can be, so that it can be trained further
            return _load_keras(path, kind, config, version, custom_objects, safe_mode)
        return _load_keras(path, kind, _for_inference(config), version, custom_objects, safe_mode)
    except ConversionError:
        raise
    except Exception as error:  # Keras raises every kind of exception on a file that it cannot read
        raise _explained(path, error) from error


def _load_keras(
    path: Path, kind: str, config: Any, version: str, custom_objects: dict[str, Any], safe_mode: bool
) -> Any:
    if safe_mode and (code := _stored_code(config, custom_objects)):
        raise ConversionError(
            f"{path} holds {code}, which would run as it loads. If you trust the file, pass safe_mode=False "
            "(--unsafe on the command line)."
        )
    library = _library(config, version)
    with tempfile.TemporaryDirectory() as folder:
        twin = Path(folder, "model.h5" if kind == "h5" else "model.keras")  # Keras tells a file's kind by its name
        (_write_h5 if kind == "h5" else _write_archive)(path, twin, json.dumps(config))
        return library.models.load_model(str(twin), custom_objects=custom_objects, compile=False, safe_mode=safe_mode)


def _for_inference(config: Any) -> Any:
    config = copy.deepcopy(config)
    for item in _objects(config):
        for key, value in item.items():
            if (
                value is not None
                and (ending := key if key in _FOR_TRAINING else key.rpartition("_")[2]) in _FOR_TRAINING
            ):
                item[key] = _FOR_TRAINING[ending]
    return config


def _explained(path: Path, error: Exception) -> ConversionError:
    text = " ".join(str(error).split())
    for sign in ("Unknown ", "Could not locate ", "Could not deserialize class ", "Could not interpret "):
        if sign in text:
            what = text[text.rindex(sign) :].split(". ")[0][:200]
            return ConversionError(
                f"{path} uses a custom layer or function ({what}). Pass it as custom_objects={{name: object}} "
                "(--custom-objects on the command line)."
            )
    return ConversionError(f"cannot load {path}, which may be truncated or corrupt: {text[:500]}")


def _weights_only(path: Path) -> ConversionError:
    return ConversionError(
        f"{path} holds weights only, or is no Keras model. Build the model in Python, call its load_weights, "
        "and pass the model to convert; or save it whole with model.save."
    )


def _read_h5(path: Path) -> tuple[Any, str]:
    import h5py

    with h5py.File(path, "r") as file:
        if "model_config" not in file.attrs:
            raise _weights_only(path)
        version = file.attrs.get("keras_version", "2")
        return json.loads(file.attrs["model_config"]), version.decode() if isinstance(version, bytes) else version


def _write_h5(path: Path, twin: Path, config: str) -> None:
    import h5py

    with h5py.File(shutil.copyfile(path, twin), "r+") as file:
        file.attrs["model_config"] = config


@contextlib.contextmanager
def _members(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the files of a .keras archive, zipped or not, by name."""
    if path.is_dir():
        yield {file.relative_to(path).as_posix(): file for file in path.rglob("*") if file.is_file()}
        return
    with zipfile.ZipFile(path) as archive:
        yield {name: zipfile.Path(archive, name) for name in archive.namelist() if not name.endswith("/")}


def _read_archive(path: Path) -> tuple[Any, str]:
    def parsed(member: Any) -> Any:
        with member.open("rb") as file:
            if len(text := file.read(_MAX_CONFIG_BYTES + 1)) > _MAX_CONFIG_BYTES:
                raise ConversionError(f"{path} has a configuration of more than {_MAX_CONFIG_BYTES} bytes")
        return json.loads(text)

    with _members(path) as members:
        if not {"config.json", "metadata.json"} <= members.keys():
            raise _weights_only(path)
        return parsed(members["config.json"]), parsed(members["metadata.json"])["keras_version"]


def _write_archive(path: Path, twin: Path, config: str) -> None:
    with _members(path) as members, zipfile.ZipFile(twin, "w") as archive:
        archive.writestr("config.json", config)
        for name in members.keys() - {"config.json"}:
            with members[name].open("rb") as source, archive.open(name, "w", force_zip64=True) as target:
                shutil.copyfileobj(source, target)


def _objects(config: Any) -> Iterator[dict[str, Any]]:
    """Yield every mapping in a configuration."""
    stack = [config]
    while stack:
        item = stack.pop()
        if isinstance(item, dict):
            yield item
            stack += item.values()
        elif isinstance(item, list):
            stack += item


def _stored_code(config: Any, custom_objects: dict[str, Any]) -> str | None:
    """Describe the first thing in a configuration that would run code of the file's choosing."""
    for item in _objects(config):
        kind, module, settings = item.get("class_name"), item.get("module"), item.get("config")
        options = settings if isinstance(settings, dict) else {}
        if kind == "__lambda__" or (kind == "Lambda" and _function_name(options) not in custom_objects):
            return f"the Python code of Lambda layer {options.get('name', '')!r}"
        if kind == "Lambda" and options.get("output_shape_type") in ("lambda", "function"):
            return f"the Python code of Lambda layer {options.get('name', '')!r}"
        if kind == "TFOpLambda" and str(options.get("function")).startswith(_UNTRUSTED_OPS):
            return f"a call of tf.{options['function']}"
        name = settings if kind == "function" else kind
        foreign = isinstance(module, str) and module.split(".")[0] not in _TRUSTED_PACKAGES
        if kind and foreign and not (module == "builtins" and kind == "function") and module != "__main__":
            known = custom_objects | keras.utils.get_custom_objects()
            if not {str(name), item.get("registered_name")} & known.keys():
                raise ConversionError(
                    f"the model uses {name!r} from module {module!r}. Pass it to convert as "
                    "custom_objects={name: object}, or pass safe_mode=False to let Keras import it."
                )
    return None


def _function_name(options: dict[str, Any]) -> str | None:
    function = options.get("function")
    if isinstance(function, dict) and function.get("class_name") == "function":
        return str(function.get("config"))
    return function if isinstance(function, str) and options.get("function_type") != "lambda" else None


def _library(config: Any, version: str) -> Any:
    """Return the Keras that wrote a file, with the layers that the file may name registered."""
    text = json.dumps(config)
    uses_larq = '"Quant' in text or '"larq' in text
    if version.startswith("3"):
        if '"larq' in text:
            raise ConversionError(LARQ_NEEDS_KERAS_2)
        return importlib.import_module("keras")
    if tf.keras.Model is not keras.Model:
        if uses_larq:
            raise ConversionError(LARQ_NEEDS_KERAS_2)
        return keras
    try:
        importlib.import_module("larq")
    except ModuleNotFoundError as error:
        if '"larq' in text or '"QuantConv' in text or '"QuantDense' in text:
            raise ConversionError(f"the model needs Larq ({error}): pip install --no-deps larq") from error
    if "bnnconv" in text:
        importlib.import_module("bnnconv.training")
    return keras


def _load_saved_model(path: Path, custom_objects: dict[str, Any], safe_mode: bool) -> Any:
    if not tf.saved_model.contains_saved_model(str(path)):
        raise ConversionError(
            f"{path} is a folder, but no SavedModel or Keras model: it has no saved_model.pb or config.json"
        )
    config, owner = _keras_metadata(path), tf.saved_model.load(str(path))
    if config and len(owner.signatures) <= 1:
        # Keras's own layers convert best. If they cannot be had safely, the traced graph needs no Python at all.
        with contextlib.suppress(ConversionError, ValueError):
            if not (safe_mode and _stored_code(config, custom_objects)):
                return _library(config, "2").models.load_model(str(path), custom_objects=custom_objects, compile=False)
    if not owner.signatures:
        raise ConversionError(f"{path} needs a serving_default signature; it has none")

    def in_order(names: Any, key: str) -> list[str]:
        order = json.dumps(config[0].get("config", {}).get(key)) if config else ""
        return sorted(names, key=lambda name: (order.find(json.dumps(name)), len(name), name))

    def described(function: Any) -> SavedSignature:
        inputs, outputs = function.structured_input_signature[1], function.structured_outputs
        return SavedSignature(function, in_order(inputs, "input_layers"), in_order(outputs, "output_layers"))

    keys = sorted(owner.signatures, key=lambda key: key != DEFAULT_SIGNATURE)
    # Keras 3 exports its one function under two names.
    keys = [key for key in keys if key != "serve" or set(keys) != {"serve", DEFAULT_SIGNATURE}]
    return SavedModel(owner, {key if keys[1:] else DEFAULT_SIGNATURE: described(owner.signatures[key]) for key in keys})


def _keras_metadata(path: Path) -> list[Any]:
    """Return the configuration of each Keras object in a SavedModel, the model's first."""
    from tf_keras.protobuf import saved_metadata_pb2

    file = path / "keras_metadata.pb"
    nodes = saved_metadata_pb2.SavedMetadata.FromString(file.read_bytes()).nodes if file.exists() else []
    return [json.loads(node.metadata) for node in nodes]
