"""Trains one model or a batch on any device, with TensorBoard and checkpoints.

    python examples/train_gpu.py --batch 8 --out runs/first
    torchrun --nproc-per-node 2 examples/train_gpu.py --file matrix.npy --out runs/second

Run a command again to resume it, with more --steps if you like. It ends on the same parameters as
an unbroken run. Ctrl-C or SIGTERM saves a checkpoint and exits. The fitted values are written to
values.npy, largest first. The loss is SpectrumLoss. With --gamma, --l1 or --loss sampled it is the
paper's, whose --draws are shared out among the processes, and seeded by the step's number.
"""

from __future__ import annotations

import argparse
import contextlib
import hashlib
import math
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

# Imported later, as torch itself would, this module keeps the process group in its default
# arguments. The group's threads then outlive the interpreter, and can abort the exit.
import torch.distributed.nn
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torchcnl

FORMAT_VERSION = 2
# A run may be resumed with other values of these.
FREE = ("device", "out", "checkpoint_every", "log_every", "file", "steps")
RATES = {"spectrum": 0.01, "sampled": 0.005}
# The model, its data, the unit of its eigenvalues, and a function for one step's gradients.
Problem = tuple[nn.Module, Tensor, Tensor, Callable[[int, Any], Tensor]]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--file", type=Path, help="a matrix or a batch as .npy, or a CSV of numbers alone")
    add("--model", choices=("spn", "cw"), default="spn", help="for cw, rows are samples")
    add("--dtype", choices=("float32", "float64"), help="float32, or a resumed run's own")
    add("--shape", type=int, nargs=2, default=[100, 50], help="of a simulated matrix")
    add("--rank", type=int, default=20, help="of a simulated matrix")
    add("--batch", type=int, default=1, help="how many matrices to simulate")
    add("--steps", type=int, default=1000)
    add("--loss", choices=tuple(RATES), help="by default spectrum, or that of the checkpoint")
    add("--lr", type=float, help="Adam's rate")
    add("--points", type=int, default=256, help="noisy eigenvalues in one draw")
    add("--draws", type=int, help="in one step, over all processes (default: one each)")
    add("--gamma", type=float, help="this and --l1: on data rescaled to sigma = 0.1")
    add("--l1", type=float)
    add("--seed", type=int, default=0)
    add("--device", default="auto")
    add("--out", type=Path, default=Path("runs/train"))
    add("--checkpoint-every", type=int, default=200)
    add("--log-every", type=int, default=20)
    options = parser.parse_args()
    for name in ("batch", "steps", "points", "draws", "checkpoint_every", "log_every"):
        if (value := getattr(options, name)) is not None and value < 1:
            parser.error(f"--{name.replace('_', '-')} must be at least 1")
    return options


def matrices(options: argparse.Namespace) -> Tensor:
    """(batch, rows, columns), in double precision on the CPU."""
    if options.file:
        is_array = options.file.suffix == ".npy"
        Y = torch.tensor(
            np.load(options.file) if is_array else np.loadtxt(options.file, delimiter=",")
        )
        if Y.dim() < 2 or Y.is_complex() or not torch.isfinite(Y).all():
            raise ValueError(f"{options.file} must hold a matrix of finite real numbers")
        return Y.double().reshape(-1, *Y.shape[-2:])
    source = torch.Generator().manual_seed(options.seed)
    Y = torch.randn(options.batch, *options.shape, generator=source, dtype=torch.float64)
    Y *= 0.1 / min(options.shape) ** 0.5
    values = Y.diagonal(dim1=1, dim2=2)[:, : options.rank]
    values += 0.3 + 0.7 * torch.rand(values.shape, generator=source)
    return Y


def by_spectrum(Y: Tensor, options: argparse.Namespace, device: torch.device) -> Problem:
    """In the data's own units."""
    Y = Y - Y.mean(1, keepdim=True) if options.center else Y  # before it is rounded
    Y = Y.to(getattr(torch, options.dtype)).to(device)
    # With check=False a step never waits for the GPU; a failure shows as NaN and in model.status.
    if options.model == "spn":
        model = torchcnl.SignalPlusNoise.from_matrix(Y, check=False)
    else:
        model = torchcnl.CompoundWishart.from_matrix(Y, center=options.center, check=False)
    criterion = torchcnl.SpectrumLoss(distributed(model), reduction="sum")

    def backward(step: int, optimizer: Any) -> Tensor:
        loss = criterion(Y)
        loss.backward()
        return loss

    return model, Y, torch.ones(len(Y), dtype=torch.float64), backward


def by_sampling(Y: Tensor, options: argparse.Namespace, device: torch.device) -> Problem:
    """At the paper's scale, with a rate that decays along a cosine."""
    squares = torch.linalg.svdvals(Y - options.center * Y.mean(1, keepdim=True)) ** 2
    if options.model == "spn":
        p, d, kind = max(Y.shape[1:]), min(Y.shape[1:]), torchcnl.SignalPlusNoise
        unit = (kind.from_eigenvalues(squares, p).sigma.detach() / 0.1) ** 2
        gamma, l1 = 0.04 * (p / d) ** 0.5, 0.05 / d  # gamma is the width of the noise bulk
    else:
        d, p, kind = Y.shape[1] - options.center, Y.shape[2], torchcnl.CompoundWishart
        squares = nn.functional.pad(squares[:, :d] / d, (0, max(d - p, 0)))
        unit, gamma, l1 = squares.sum(-1) / p, 0.1, 0.0
    eigenvalues = squares / unit[:, None]
    gamma, l1 = (
        given if given is not None else usual
        for given, usual in ((options.gamma, gamma), (options.l1, l1))
    )
    criterion = torchcnl.CauchyNoiseLoss(gamma, l1, num_samples=options.points, reduction="sum")
    dtype = getattr(torch, options.dtype)
    model = kind.from_eigenvalues(eigenvalues, p, check=False).to(device, dtype)
    eigenvalues, wrapped = eigenvalues.to(device, dtype), distributed(model)
    rank, ranks = place()
    source, mine = torch.Generator(device), range(rank, options.draws, ranks)

    def backward(step: int, optimizer: Any) -> Tensor:
        decay = math.cos(math.pi / 2 * (step - 1) / options.steps) ** 2
        optimizer.param_groups[0]["lr"] = options.lr * decay
        for draw in mine:
            seeds = np.random.SeedSequence([options.seed, step, draw])
            source.manual_seed(int(seeds.generate_state(1)[0]))
            with wrapped.no_sync() if ranks > 1 and draw != mine[-1] else contextlib.nullcontext():
                loss = criterion(wrapped, eigenvalues, generator=source)
                (loss / len(mine)).backward()
        return loss

    return model, eigenvalues, unit, backward


def place() -> tuple[int, int]:
    """This process's rank, and the number of processes."""
    return (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)


def distributed(model: nn.Module) -> Any:
    return nn.parallel.DistributedDataParallel(model) if place()[1] > 1 else model


def save(path: Path, state: dict[str, Any]) -> None:
    """Whenever the process is killed, `path` holds a whole checkpoint."""
    draft = path.with_suffix(".draft")
    with draft.open("wb") as file:
        torch.save({"format_version": FORMAT_VERSION, **state}, file)
        file.flush()
        os.fsync(file.fileno())
    os.replace(draft, path)


def load(path: Path) -> dict[str, Any] | None:
    """The checkpoint, if there is one, in today's format."""
    if not path.exists():
        return None
    if torch.__version__ < "2.10":  # compared as versions
        print(
            f"warning: this torch can run code from {path} (GHSA-63cw-57p8-fm3p)", file=sys.stderr
        )
    state = torch.load(path, map_location="cpu", weights_only=True)
    if state.get("format_version") not in (1, FORMAT_VERSION):
        raise ValueError(f"{path} has format {state.get('format_version')}, not {FORMAT_VERSION}")
    state["settings"].setdefault("loss", "sampled")  # the only loss of version 1
    state["settings"].setdefault("center", False)
    dtype = next(iter(state["model"].values())).dtype
    state["settings"].setdefault("dtype", str(dtype).removeprefix("torch."))
    return state


def resume(
    state: dict[str, Any], settings: dict[str, Any], model: nn.Module, optimizer: Any
) -> int:
    """Restore the checkpoint, and return how many steps it had taken."""
    before = {name: value for name, value in state["settings"].items() if name not in FREE}
    if changed := [name for name, value in before.items() if settings[name] != value]:
        raise ValueError(f"the run was made with another {', '.join(changed)}; choose a new --out")
    if settings["steps"] < state["settings"]["steps"]:
        raise ValueError(
            f"the run has {state['settings']['steps']} steps; --steps can only be raised"
        )
    model.load_state_dict(state["model"])
    optimizer.load_state_dict(state["optimizer"])
    return state["step"]


def choose_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name.startswith("cuda") and not torch.cuda.is_available():
        raise ValueError(f"--device {name}: torch sees no GPU")
    device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


def train(options: argparse.Namespace, device: torch.device) -> None:
    (rank, ranks), checkpoint = place(), options.out / "checkpoint.pt"
    saved, by_hand = load(checkpoint), options.gamma is not None or options.l1 is not None
    usual = saved["settings"]["loss"] if saved else "sampled" if by_hand else "spectrum"
    options.loss, options.draws = options.loss or usual, options.draws or ranks
    options.lr = RATES[options.loss] if options.lr is None else options.lr
    if by_hand and options.loss == "spectrum":
        raise ValueError("--gamma and --l1 are for --loss sampled, in a run of its own")
    if options.draws % ranks:
        raise ValueError(f"--draws must be a multiple of the {ranks} processes")
    centred = options.model == "cw" and options.file is not None
    options.center = saved["settings"]["center"] if saved else centred
    options.dtype = options.dtype or (saved["settings"]["dtype"] if saved else "float32")
    Y = matrices(options)
    build = by_spectrum if options.loss == "spectrum" else by_sampling
    model, data, unit, backward = build(Y, options, device)
    optimizer = torch.optim.Adam(model.parameters(), options.lr)
    settings = {name: value for name, value in vars(options).items() if name not in FREE}
    settings["data"] = hashlib.sha256(Y.contiguous().numpy()).hexdigest() if options.file else None
    settings["steps"] = options.steps
    done = resume(saved, settings, model, optimizer) if saved else 0
    writer = SummaryWriter(options.out, purge_step=done and done + 1) if rank == 0 else None

    step, stopping = done, False
    with deferred_interrupt() as interrupts:
        while step < options.steps and not stopping:
            optimizer.zero_grad()
            loss = backward(step + 1, optimizer)
            if writer and step == 0:
                log(writer, 0, model, loss / len(Y), unit)
                judge(writer, 0, model, data)
            optimizer.step()
            step += 1

            saving = step % options.checkpoint_every == 0 or step == options.steps
            # Only these steps wait for the device. Several processes must stop at the same one.
            if saving or step % options.log_every == 0 or (interrupts and ranks == 1):
                stopping = on_any_process(bool(interrupts), device)
                if not all(torch.isfinite(parameter).all() for parameter in model.parameters()):
                    raise ValueError(f"parameters are not finite at step {step}: {model.status}")
                if writer:
                    log(writer, step, model, loss / len(Y), unit)
                if writer and (saving or stopping):
                    writer.flush()
                    state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
                    save(checkpoint, {"step": step, "settings": settings, "unit": unit, **state})
    if not writer:
        return
    with writer:
        verdict = judge(writer, step, model, data)
    np.save(options.out / "values.npy", fitted_values(model, unit).numpy())
    if step == done:
        print(f"All {step} steps were taken before; see {options.out}")
    else:
        print(f"Trained steps {done + 1} to {step} on {ranks} x {device}; see {options.out}")
    if step < options.steps:
        print("Interrupted, and saved. Run the same command to go on.")
    print("ranks:", *model.rank[:8].tolist())
    if options.model == "spn":
        print("noise levels:", *(f"{level:.4g}" for level in noise_levels(model, unit)[:8]))
    print("verdict:", verdict)


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[list[int]]:
    """Ctrl-C and SIGTERM are only noted, since within a step they would leave half an update."""
    interrupts: list[int] = []
    stops = signal.SIGINT, signal.SIGTERM
    before = [signal.signal(stop, lambda number, _: interrupts.append(number)) for stop in stops]
    try:
        yield interrupts
    finally:
        for stop, handler in zip(stops, before, strict=True):
            signal.signal(stop, handler)


def on_any_process(condition: bool, device: torch.device) -> bool:
    if place()[1] == 1:
        return condition
    count = torch.tensor(int(condition), device=device)
    dist.all_reduce(count)
    return bool(count)


def judge(writer: SummaryWriter, step: int, model: nn.Module, data: Tensor) -> str:
    """Logs the first model's density over its data's, and whether the fits can be trusted."""
    with warnings.catch_warnings(action="ignore", category=torchcnl.ReliabilityWarning):
        result = torchcnl.fit(model, data, train=False)
    verdict = "not reliable; " + "; ".join(result.warnings[:3]) if result.warnings else "reliable"
    writer.add_figure("density", result.plot(index=0), step)
    writer.add_scalar("reliable", result.reliable.float().mean(), step)
    writer.add_text("verdict", verdict, step)
    return verdict


def fitted_values(model: Any, unit: Tensor) -> Tensor:
    """The clean singular values or the population's eigenvalues, in the data's units."""
    is_signal = hasattr(model, "sigma")
    values = (model.a.abs() if is_signal else model.b).detach().cpu()
    return (values * (unit.sqrt() if is_signal else unit)[:, None]).sort(descending=True).values


def noise_levels(model: Any, unit: Tensor) -> Tensor:
    return model.sigma.detach().cpu().abs() * (unit / model.d).sqrt()


def log(writer: SummaryWriter, step: int, model: Any, loss: Tensor, unit: Tensor) -> None:
    writer.add_scalar("loss", loss.item(), step)
    writer.add_scalar("iterations", model.status.mean_iterations, step)
    writer.add_histogram("spectrum", model.a if hasattr(model, "sigma") else model.b, step)
    writer.add_scalar("rank", model.rank.float().mean(), step)
    if hasattr(model, "sigma"):
        writer.add_scalar("noise_std", noise_levels(model, unit).mean(), step)


def main() -> None:
    options = parse()
    try:
        device = choose_device(options.device)
        if int(os.environ.get("WORLD_SIZE", 1)) == 1:
            return train(options, device)
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        train(options, device)
        dist.destroy_process_group()
    except (ValueError, OSError) as error:
        sys.exit(f"train_gpu.py: {error}")
    except KeyboardInterrupt:  # before the first step or after the last, so nothing is lost
        sys.exit("train_gpu.py: interrupted")


if __name__ == "__main__":
    main()
