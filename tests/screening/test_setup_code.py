"""`setup-code`, and the job scripts that its codes give. No test here connects anywhere."""

import re
import shlex
import shutil
from itertools import takewhile
from pathlib import Path

import pytest
from aiida import orm
from click.testing import CliRunner

from aiida_longwave.calculations.stages import GroundStateCalculation
from aiida_longwave.cli import main
from aiida_longwave.engine.errors import InputError
from aiida_longwave.launch.profile import Machine, register_code
from aiida_longwave.workflows.dispersion import DispersionWorkChain


@pytest.fixture
def job_script(runner, silicon, tiny, tmp_path, monkeypatch):
    """The directives that a scheduler reads, which end at the first command, and the commands."""
    monkeypatch.chdir(tmp_path)

    def write(code, **choices):
        workflow = DispersionWorkChain.get_builder_from_protocol(code, silicon, **tiny | choices)
        inputs = {name: workflow[name] for name in ("code", "structure", "settings", "pseudos")}
        metadata = {"dry_run": True, "store_provenance": False, "options": workflow.options.get_dict()}
        node = runner.run_get_node(GroundStateCalculation, inputs | {"metadata": metadata}).node
        lines = Path(node.dry_run_info["folder"], "_aiidasubmit.sh").read_text().splitlines()
        lines = [line.strip() for line in lines if line.strip()]
        return list(takewhile(lambda line: line.startswith("#"), lines)), [x for x in lines if not x.startswith("#")]

    return write


def engine_command(commands):
    return shlex.split(next(command for command in commands if "job.json" in command))


def slurm_options(directives):
    """Of two values, Slurm takes the later."""
    return dict(re.findall(r"#SBATCH --([\w-]+)=(\S+)", "\n".join(directives)))


def test_the_slurm_script(profile, job_script, tmp_path):
    engine = tmp_path / "it's $(here)"
    engine.symlink_to(shutil.which("aiida-longwave-engine"))
    words = ["setup-code", "cluster", "--executable", engine, "--workdir", tmp_path, "--ranks", 4]
    words += ["--partition", "short", "--account", "a1", "--mpirun", "srun -n {tot_num_mpiprocs}"]
    words = [*map(str, words), "--prepend", "export A=1"]
    done = CliRunner().invoke(main, words)
    assert done.exit_code == 0 and "--code engine@cluster" in done.stdout, done.stderr
    assert CliRunner().invoke(main, words).stdout == done.stdout

    options = {"max_wallclock_seconds": 600, "environment_variables": {"B": "2"}}
    directives, commands = job_script("engine@cluster", options=options)
    expected = {"ntasks-per-node": "4", "cpus-per-task": "1", "time": "00:10:00", "partition": "short", "account": "a1"}
    assert expected.items() <= slurm_options(directives).items()
    assert "export A=1" in commands and "$(here)'" in commands[-1]
    assert engine_command(commands)[:5] == ["srun", "-n", "4", str(engine), "job.json"]

    chosen = slurm_options(job_script("engine@cluster", options={"queue_name": "long", "account": "a2"})[0])
    assert (chosen["partition"], chosen["account"]) == ("long", "a2")


def test_setting_up_again_mends_a_computer_of_the_first_version(profile, job_script):
    machine = Machine("/scratch", partition="short")
    computer = machine.computer("early")
    computer.delete_property("shebang")
    computer.set_prepend_text("#SBATCH --partition=short")
    computer.store().configure()
    code = register_code("early", "/opt/engine", machine, check=False)
    assert slurm_options(job_script(code, options={"environment_variables": {"B": "2"}})[0])["partition"] == "short"


@pytest.mark.parametrize(
    ("scheduler", "threaded", "parallel"),
    [
        ("slurm", "#SBATCH --cpus-per-task=3", "#SBATCH --ntasks-per-node=4"),
        ("pbspro", "#PBS -l select=1:mpiprocs=1:ncpus=3", "#PBS -l select=1:mpiprocs=4:ncpus=4"),
        ("torque", "#PBS -l nodes=1:ppn=3", "#PBS -l nodes=1:ppn=4"),
        ("sge", "#$ -pe node 3", "#$ -pe node 4"),
        ("lsf", "#BSUB -n 3", "#BSUB -n 4"),
        ("direct", "#!/bin/bash", "#!/bin/bash"),
    ],
)
def test_every_scheduler_gets_resources_that_it_accepts(profile, job_script, scheduler, threaded, parallel):
    machine = Machine("/scratch", scheduler=scheduler, ranks=4, parallel_env="node" if scheduler == "sge" else None)
    serial = register_code(scheduler, "/opt/engine", machine, "serial", check=False)
    directives, commands = job_script(serial, threads=3)
    assert threaded in directives and engine_command(commands)[0] == "/opt/engine"
    assert scheduler != "lsf" or '#BSUB -R "span[hosts=1]"' in directives

    resources = {"num_machines": 1, "num_mpiprocs_per_machine": 4, "num_cores_per_mpiproc": 1}  # as --ranks gives them
    mpi = register_code(scheduler, "/opt/engine", machine, "mpi", mpi=True, check=False)
    for code, options in [(mpi, {}), (serial, {"withmpi": True, "resources": resources})]:
        directives, commands = job_script(code, options=options)
        assert parallel in directives and engine_command(commands)[:3] == ["mpirun", "-np", "4"]


def test_a_host_is_reached_by_ssh(profile):
    code = register_code("far", "/opt/engine", Machine("/scratch/{username}", host="localhost"), check=False)
    assert (code.computer.transport_type, code.computer.get_configuration()["host"]) == ("core.ssh_async", "localhost")
    assert not code.with_mpi
    with pytest.raises(InputError, match="another --label"):
        register_code("far", "/opt/other", None, check=False)
    with pytest.raises(InputError, match="exists with other settings"):
        register_code("far", "/opt/engine", Machine("/elsewhere", host="localhost"), check=False)


@pytest.mark.parametrize(
    ("executable", "machine", "message"),
    [
        ("/no/such/engine", Machine("/scratch"), "does not start"),
        (shutil.which("true"), Machine("/scratch"), "not aiida-longwave-engine"),
        ("engine", Machine("/scratch"), "absolute"),
        ("/engine", None, "no computer"),
        ("/engine", Machine("/scratch/{user}"), "--workdir may hold"),
        ("/engine", Machine("/scratch", scheduler="cron"), "unknown scheduler"),
        ("/engine", Machine("/scratch", partition="a\ntouch pwned"), "takes one name"),
        ("/engine", Machine("/scratch", parallel_env="smp"), "needs the scheduler sge"),
        ("/engine", Machine("/scratch", scheduler="sge", mpirun="run {num_machines}"), "cannot use 'num_machines'"),
    ],
)
def test_a_refusal_leaves_nothing(profile, executable, machine, message):
    with pytest.raises(InputError, match=message):
        register_code("refused", executable, machine)
    assert "refused" not in [computer.label for computer in orm.Computer.collection.all()]
