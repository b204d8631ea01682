"""From YAML to validated, immutable specifications."""
