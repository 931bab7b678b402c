# The tools come from the project's own environment, so they are the ones that .ci/run uses.
repos:
  - repo: local
    hooks:
      - {id: ruff-check, name: ruff check, entry: .venv/bin/ruff check --fix, language: system, types: [python]}
      - {id: ruff-format, name: ruff format, entry: .venv/bin/ruff format, language: system, types: [python]}
      - {id: mypy, name: mypy, entry: .venv/bin/mypy, language: system, files: ^dask_rom/, pass_filenames: false}
      - {id: imports, name: import rules, entry: .venv/bin/lint-imports, language: system, files: ^dask_rom/, pass_filenames: false}
