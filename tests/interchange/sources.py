"""Small SBML models and PEtab problems, written here."""

import libsbml


def sbml(folder, rules=(), events=(), change=lambda model: None):
    """A -> 2 B at the rate k A V, in a compartment V of size 2, with A starting at 3."""
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    _set(model.createCompartment(), Id="V", Size=2, Constant=False, SpatialDimensions=3)
    common = {"Compartment": "V", "BoundaryCondition": False, "Constant": False}
    _set(model.createSpecies(), Id="A", InitialAmount=6, HasOnlySubstanceUnits=False, **common)
    _set(model.createSpecies(), Id="B", InitialAmount=0, HasOnlySubstanceUnits=True, **common)
    for name, value in {"k": 0.5, "p": 1, "t": 2}.items():
        _set(model.createParameter(), Id=name, Value=value, Constant=False)
    reaction = _set(model.createReaction(), Id="R", Reversible=False)
    _set(reaction.createReactant(), Species="A", Stoichiometry=1, Constant=True)
    _set(reaction.createProduct(), Species="B", Stoichiometry=2, Constant=True)
    _set(reaction.createKineticLaw(), Math=math("k * A * V"))
    for kind, name, formula in rules:
        _set(getattr(model, f"create{kind}Rule")(), Variable=name, Math=math(formula))
    for index, (trigger, assignments) in enumerate(events):
        event = _set(model.createEvent(), Id=f"E{index}", UseValuesFromTriggerTime=True)
        _set(event.createTrigger(), Math=math(trigger), InitialValue=False, Persistent=True)
        for name, formula in assignments.items():
            _set(event.createEventAssignment(), Variable=name, Math=math(formula))
    change(model)
    (folder / "model.xml").write_text(libsbml.writeSBMLToString(document))
    return folder / "model.xml"


def math(formula):
    return libsbml.parseL3Formula(formula)


def _set(element, **attributes):
    for name, value in attributes.items():
        getattr(element, f"set{name}")(value)
    return element


def petab(folder, version, **tables):
    """Each table is text with `|` between its cells."""
    sbml(folder)
    for kind, text in tables.items():
        lines = ("\t".join(map(str.strip, line.split("|"))) for line in text.strip().splitlines())
        (folder / f"{kind}.tsv").write_text("\n".join(lines))
    files = ", ".join(f"{kind}_files: [{kind}.tsv]" for kind in tables)
    if version == 1:
        keys = f"parameter_file: parameter.tsv, problems: [{{sbml_files: [model.xml], {files}}}]"
    else:
        keys = f"model_files: {{m: {{language: sbml, location: model.xml}}}}, {files}"
    (folder / "problem.yaml").write_text(f"{{format_version: {version}, {keys}}}")
    return folder / "problem.yaml"
