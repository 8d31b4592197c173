"""What cannot run here is checked: against schemas, and by the programs that would read it."""

import configparser
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import distribution

import jsonschema
import pytest
import yaml

import mvdask
from tests.cluster.conftest import CLUSTER
from tests.needs import ROOT, require

KUBERNETES = CLUSTER / "kubernetes"
CRDS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"
RESOURCES = [
    resource
    for path in sorted(KUBERNETES.glob("*.yaml"))
    for resource in yaml.safe_load_all(path.read_text())
]
KINDS = {resource["kind"]: resource for resource in RESOURCES}
CLUSTERS = {"DaskCluster": KINDS["DaskCluster"], "DaskJob": KINDS["DaskJob"]["spec"]["cluster"]}


@pytest.fixture(autouse=True)
def _variables(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CLUSTER_INTERFACE", "lo")
    for name in ("SCHEDULER_HOST", "WORKER_HOST"):
        monkeypatch.setenv(name, "127.0.0.1")
    for name in ("DASK_SCHEDULER", "DASK_SCHEDULER_ADDRESS"):
        monkeypatch.setenv(name, "tcp://127.0.0.1:1")


def strict(schema):
    """Kubernetes drops a field that it does not know, which would hide a misspelling."""
    if "properties" in schema:
        schema["additionalProperties"] = False
    for inner in [*schema.get("properties", {}).values(), *filter(None, [schema.get("items")])]:
        strict(inner)
    return schema


def parsed(words):
    """The options that the real command finds in these words."""
    from distributed.cli import dask_scheduler, dask_worker

    from mvdask.cli import run

    commands = {"scheduler": dask_scheduler.main, "worker": dask_worker.main, "run": run.command}
    context = commands[words[1]].make_context(words[1], words[2:])
    assert not context.params.get("preload_argv")  # Where Dask puts what it does not know.
    return context.params


@pytest.mark.parametrize("kind", CLUSTERS)
def test_resources_meet_the_operators_schemas(kind):
    path = distribution("dask-kubernetes").locate_file(f"{CRDS}/{kind.lower()}.yaml")
    definition = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    [version] = definition["versions"]
    assert KINDS[kind]["apiVersion"] == f"{definition['group']}/{version['name']}"
    validator = jsonschema.Draft4Validator(
        strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    )
    validator.validate(KINDS[kind]["spec"])
    misspelt = yaml.safe_load(yaml.dump(KINDS[kind]["spec"]).replace("mountPath", "mountpath"))
    assert not validator.is_valid(misspelt)


def test_other_resources_have_only_fields_that_kubernetes_knows():
    from kubernetes.client import ApiClient, models

    for resource in RESOURCES:
        if resource["kind"] not in (*CLUSTERS, "Kustomization"):
            model = getattr(models, f"V1{resource['kind']}").from_dict(resource)
            assert ApiClient().sanitize_for_serialization(model) == resource


@pytest.mark.parametrize("kind", CLUSTERS)
def test_clusters_are_private_and_their_commands_parse(kind):
    scheduler, worker = (CLUSTERS[kind]["spec"][part] for part in ("scheduler", "worker"))
    metadata, policy = KINDS[kind]["metadata"], KINDS["NetworkPolicy"]["spec"]
    assert scheduler["service"]["type"] == "ClusterIP"
    assert scheduler["service"]["selector"]["dask.org/cluster-name"] == metadata["name"]
    assert policy["podSelector"]["matchLabels"].items() <= metadata["labels"].items()
    for pod in (scheduler, worker):
        [container] = pod["spec"]["containers"]
        assert container["image"] == f"mvdask:{mvdask.__version__}"
        assert parsed(container["args"])["dashboard_address"]


def test_the_schedule_reaches_the_job_file():
    [files] = KINDS["Kustomization"]["configMapGenerator"]
    for name in (*files["files"], *KINDS["Kustomization"]["resources"]):
        assert (KUBERNETES / name).is_file()
    nightly = KINDS["CronJob"]["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    runner = KINDS["DaskJob"]["spec"]["job"]["spec"]
    for pod in (nightly, runner):
        assert pod["volumes"][-1]["configMap"]["name"] == files["name"]
    targets = {step["command"][2] for step in nightly["initContainers"] + nightly["containers"]}
    job = f"daskjob/{KINDS['DaskJob']['metadata']['name']}"
    assert targets == {job, "--filename=/config/job.yaml"}
    assert parsed(runner["containers"][0]["args"])["job_file"] == "/config/job.toml"
    waited = tomllib.loads((KUBERNETES / "job.toml").read_text())["cluster"]["wait_for_workers"]
    assert waited == CLUSTERS["DaskJob"]["spec"]["worker"]["replicas"]


def test_the_image_is_built_from_what_exists():
    dockerfile = (KUBERNETES / "Dockerfile").read_text()
    admitted = (KUBERNETES / "Dockerfile.dockerignore").read_text().split()
    for name in " ".join(re.findall(r"^COPY (.+) \S+$", dockerfile, re.M)).split():
        assert (ROOT / name).exists()
        assert f"!{name}" in admitted
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = ",".join(re.findall(r"EXTRAS=([\w,]+)", dockerfile)).split(",")
    assert set(extras) <= project["optional-dependencies"].keys()


def test_timers_run_a_real_command():
    unit = configparser.ConfigParser()
    unit.read(CLUSTER / "timers/mvdask.service")
    cron = (CLUSTER / "timers/crontab").read_text().splitlines()[-1]
    for words in (shlex.split(unit["Service"]["ExecStart"]), shlex.split(cron)[5:]):
        assert parsed(words)["job_file"] == "/srv/mvdask/nightly.toml"


def test_systemd_accepts_the_units(tmp_path):
    require(shutil.which("systemd-analyze"), "needs systemd-analyze")
    units = [tmp_path / "mvdask.service", tmp_path / "mvdask.timer"]
    for unit in units:
        text = (CLUSTER / "timers" / unit.name).read_text()
        unit.write_text(text.replace("/opt/mvdask/bin/mvdask", sys.executable))
    verdict = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert verdict.returncode == 0
    assert "mvdask" not in verdict.stderr


@pytest.mark.parametrize(
    "path", sorted(CLUSTER.glob("*/*.toml")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_job_files_plan(cli, path):
    outcome = cli("run", path, "--dry-run", "--json")
    assert outcome.status == 0, outcome.err
    assert [step["name"] for step in outcome.json["steps"]] == ["synth", "sketch", "optimize"]
