"""What the commands write: atomically, with `result.json`, and noted as ours."""
