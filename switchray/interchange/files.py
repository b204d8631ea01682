"""The files that `switchray import` writes, checked before any is."""

import json
import math
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import yaml

from switchray.dynamics.checks import check_model
from switchray.errors import InputError
from switchray.spec.load import parse_model


def imported_files(source: Path) -> dict[str, str]:
    """Each file's text by its name, from an SBML model or a PEtab problem."""
    if find_spec("libsbml") is None:
        raise InputError("importing needs libSBML; install it with pip install 'switchray[petab]'")
    from switchray.interchange.formulas import Untranslatable

    try:
        return (
            _from_petab(source)
            if source.suffix.lower() in (".yaml", ".yml")
            else _from_sbml(source)
        )
    except InputError:
        raise
    except Untranslatable as error:
        raise InputError(f"{source}: {error}") from None
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}; check the path") from None
    except KeyError as error:
        raise InputError(
            f"{source}: {error} is missing from a row or an entry; fill it in"
        ) from None
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{source}: {error}; check the problem with a validator such as petablint"
        ) from None


def _from_sbml(source: Path) -> dict[str, str]:
    from switchray.interchange.sbml import read_document, read_system, require_values
    from switchray.interchange.system import model_keys

    document = read_document(source)
    system = read_system(document.getModel())
    require_values(system)
    return {"model.yaml": _model_text(source, *model_keys(system))}


def _from_petab(source: Path) -> dict[str, str]:
    from switchray.interchange.petab import translate
    from switchray.interchange.petab_tables import read_tables
    from switchray.interchange.sbml import read_document, read_system

    tables = read_tables(source)
    document = read_document(tables.model_file)
    found = translate(tables, read_system(document.getModel()), document.getModel())
    experiment = {"model": "model.yaml", "method": "mle", "data": {"file": "data.csv"}}
    table = found.table.assign(
        subject=found.table["subject"].str.replace(r"^(?=[=+\-@])", "_", regex=True)
    )
    return {
        "model.yaml": _model_text(source, found.model, found.renamed),
        "data.csv": table.to_csv(index=False, lineterminator="\n"),
        "experiment.yaml": yaml.safe_dump(experiment, sort_keys=False),
        "nominal.json": json.dumps(found.nominal, indent=2) + "\n",
    }


def _model_text(source: Path, keys: dict[str, Any], renamed: dict[str, str]) -> str:
    observed = keys.get("observations") or {"none yet": "Normal(0, 1)"}
    check_model(parse_model({**keys, "observations": observed}, f"{source}, translated"))
    notes = [
        f"# `{old}` is a reserved name, so it is `{new}` here.\n" for old, new in renamed.items()
    ]
    sections = (
        yaml.safe_dump({key: value}, sort_keys=False, width=math.inf) for key, value in keys.items()
    )
    return "".join(notes) + "\n".join(sections)
