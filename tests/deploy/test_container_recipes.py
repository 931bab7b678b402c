import json
import re
import shlex
import sys
import tomllib
from importlib.metadata import files

import jsonschema
import kubernetes_validate
import pytest
import typer
import yaml
from distributed.cli import dask_scheduler, dask_worker

from dask_rom import Study
from dask_rom.cli.main import app
from tests.deploy.machines import DEPLOY, network
from tests.s3_server import side_ports
from tests.support import ROOT, SMALL_STUDY

JOB = (DEPLOY / "kubernetes/job.yaml").read_text()
COMPOSE = (DEPLOY / "docker/compose.yaml").read_text()
SERVICES = yaml.safe_load(COMPOSE)["services"]
DOWNLOAD = "import s3fs; s3fs.S3FileSystem().get('runs/demo/model.zarr', 'model.zarr', True)"


def shipped(distribution, pattern):
    [path] = [path for path in files(distribution) if path.match(pattern)]
    return path.read_text(encoding="utf-8")


def closed(schema):
    """Refuse unknown keys, as kubectl does."""
    if "properties" in schema:
        properties = {name: closed(item) for name, item in schema["properties"].items()}
        return {"additionalProperties": False, **schema, "properties": properties}
    return {**schema, "items": closed(schema["items"])} if "items" in schema else schema


@pytest.fixture(scope="module")
def job_schema():
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    definition = yaml.load(shipped("dask-kubernetes", "crds/daskjob.yaml"), loader)["spec"]
    [version] = definition["versions"]
    schema = version["schema"]["openAPIV3Schema"]
    schema["properties"].update(
        apiVersion={"const": f"{definition['group']}/{version['name']}"},
        kind={"const": definition["names"]["kind"]},
        metadata={"type": "object"},
    )
    return jsonschema.Draft4Validator(closed(schema))


def pods(text):
    spec = yaml.safe_load(text)["spec"]
    parts = {"job": spec["job"], **spec["cluster"]["spec"]}
    return {role: part["spec"] for role, part in parts.items()}


def validate(kind, spec):
    resource = {"apiVersion": "v1", "kind": kind, "metadata": {"name": "a"}, "spec": spec}
    kubernetes_validate.validate(resource, "1.31", strict=True)


def parse(words):
    """Return the options that the real program reads from a command, without running it."""
    commands = {
        ("dask", "scheduler"): dask_scheduler.main,
        ("dask", "worker"): dask_worker.main,
        ("dask-rom", "run"): typer.main.get_command(app).commands["run"],
    }
    return commands[tuple(words[:2])].make_context(words[1], list(words[2:])).params


def test_the_job_fits_the_operators_definition(job_schema):
    job_schema.validate(yaml.safe_load(JOB))
    with pytest.raises(jsonschema.ValidationError, match="'replica' was unexpected"):
        job_schema.validate(yaml.safe_load(JOB.replace("replicas:", "replica:")))


@pytest.mark.parametrize("role", ["job", "worker", "scheduler"])
def test_pods_are_valid(role):
    validate("Pod", pods(JOB)[role])
    with pytest.raises(kubernetes_validate.ValidationError, match="'resource' was unexpected"):
        validate("Pod", pods(JOB.replace("resources:", "resource:"))[role])


def test_a_job_that_fails_ends_so_that_the_operator_removes_its_cluster():
    assert pods(JOB)["job"]["restartPolicy"] == "Never"


def test_the_service_is_valid_and_leads_to_the_scheduler():
    job = yaml.safe_load(JOB)
    scheduler = job["spec"]["cluster"]["spec"]["scheduler"]
    service, [container] = scheduler["service"], scheduler["spec"]["containers"]
    validate("Service", service)
    assert service["selector"]["dask.org/cluster-name"] == job["metadata"]["name"]
    assert {port["targetPort"]: port["port"] for port in service["ports"]} == {
        port["name"]: port["containerPort"] for port in container["ports"]
    }


@pytest.mark.parametrize("recipe", ["kubernetes", "compose"])
def test_the_programs_accept_their_arguments(recipe):
    if recipe == "kubernetes":
        commands = {role: pod["containers"][0]["args"] for role, pod in pods(JOB).items()}
    else:
        commands = {role: SERVICES[role]["command"] for role in ("job", "worker", "scheduler")}
    job, worker = parse(commands["job"]), parse(commands["worker"])
    assert Study.load(job["source"]).points
    assert job["scheduler"] == worker["scheduler"]
    assert worker["nthreads"] == 1
    assert parse(commands["scheduler"])["port"] == "8786"
    with pytest.raises(Exception, match="No such option"):
        parse([word.replace("--scheduler", "--schedular") for word in commands["job"]])


def test_the_compose_file_fits_the_specification():
    schema = json.loads(shipped("check-jsonschema", "vendor/compose-spec.json"))
    jsonschema.validate(yaml.safe_load(COMPOSE), schema)
    with pytest.raises(jsonschema.ValidationError, match="depend_on"):
        jsonschema.validate(yaml.safe_load(COMPOSE.replace("depends_on:", "depend_on:")), schema)


def test_compose_publishes_on_loopback_only_and_sends_no_telemetry():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}
    assert "-master.telemetry=false" in SERVICES["s3"]["command"]


def test_the_dockerfile_copies_what_the_package_needs_and_drops_root():
    dockerfile = (DEPLOY / "docker/Dockerfile").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = re.findall(r"^COPY (.*)", dockerfile, re.MULTILINE)
    copied = {source for line in lines for source in shlex.split(line)[:-1]}
    assert copied >= {"pyproject.toml", project["readme"], project["name"]}
    assert all((ROOT / source).exists() for source in copied)
    ignore = (DEPLOY / "docker/Dockerfile.dockerignore").read_text()
    assert set(re.findall(r"^!(.*)", ignore, re.MULTILINE)) == copied
    extras = re.search(r'pip install .*"\.\[(.*)\]"', dockerfile)[1].split(",")
    assert set(extras) <= set(project["optional-dependencies"])
    assert int(re.findall(r"^USER (.*)", dockerfile, re.MULTILINE)[-1]) > 0


@pytest.mark.slow
def test_the_compose_commands_work_together_without_docker(tmp_path, error_from_local):
    (tmp_path / "study.toml").write_text(SMALL_STUDY)
    (tmp_path / "objects").mkdir()
    storage = [word.replace("=/data", "=objects") for word in SERVICES["s3"]["command"]]
    # The installed server may be of another version than the image, with other ports to close.
    storage = [word for word in storage if not word.startswith("-s3.port.")]
    storage += [f"-{flag}=0" for flag in side_ports()]
    run = ["study.toml" if word == "demo" else word for word in SERVICES["job"]["command"]]
    with network(tmp_path, *SERVICES) as machines:
        for name, machine in machines.items():
            machine.environment.update(SERVICES[name]["environment"])
        s3, job = machines["s3"], machines["job"]
        s3.start("weed", *storage)
        for name in ("scheduler", "worker"):
            machines[name].start(*SERVICES[name]["command"])
        machines["bucket"].run(*SERVICES["bucket"]["command"])
        job.run(*run)
        job.run(sys.executable, "-c", DOWNLOAD)
        job.environment["AWS_SECRET_ACCESS_KEY"] = "wrong"
        refused = job.run(sys.executable, "-c", DOWNLOAD, status=1)
    assert error_from_local(tmp_path / "model.zarr") < 1e-10
    assert "PermissionError" in refused.stderr
