"""Each choice's nest and prediction, made once for all the steps and runs that share it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

from compiler.ir.layers import Host, Network
from compiler.ir.nest import Nest
from compiler.ir.plans import Choice, Task
from compiler.ir.printing import nest_text, untiled
from compiler.nest_passes import pipeline
from compiler.nest_passes.tiling.ahead import next_role
from compiler.network_passes.bind import address_params, numeric_params
from compiler.network_passes.place_dram import DramMap
from compiler.network_passes.place_sram import SramMap
from compiler.network_passes.quantise import Scales
from compiler.network_passes.unfold import Run
from compiler.prediction.predict import Prediction, predict
from grammars.target.machine import Target
from grammars.tooling.parallel import in_threads

Dump = Callable[[str, str], None]  # takes a title and the IR as text


@dataclass(frozen=True)
class Step:
    """A run, compiled."""

    run: Run
    nest: Nest
    buffers: Mapping[str, tuple[int, int]]  # their addresses and words
    params: Mapping[str, int]  # beside those of `nest.per_core`
    prediction: Prediction

    @property
    def task(self) -> Task:
        return self.run.task


class Programs:
    def __init__(self, target: Target) -> None:
        self.target = target
        self._schedule = cache(partial(pipeline.schedule, target=target))
        self._vectorised = cache(
            lambda choice: pipeline.vectorised(self._schedule(choice), target.core)
        )
        self.predict: Callable[[Choice], Prediction] = cache(
            lambda choice: predict(self._schedule(choice), target)
        )

    def sram_words(self, task: Task) -> int:
        return sum(self._schedule(task.choice).buffers.values())

    def _dump(self, run: Run, base: int, early: Mapping[str, int], dump: Dump) -> None:
        def watch(name: str, nest: Nest) -> Nest:
            dump(f"{run.task.name}: after {name}", nest_text(nest))
            return nest

        watch("lower", untiled(run.choice.work))
        nest = pipeline.vectorised(
            pipeline.schedule(run.choice, self.target, watch), self.target.core, watch
        )
        pipeline.finish(nest, base, early, watch)

    def steps(
        self,
        runs: Sequence[Run | Host],
        network: Network,
        places: tuple[DramMap, SramMap],
        scales: Scales,
        dump: Dump | None,
    ) -> list[Step | Host]:
        (dram, sram), on_mesh = places, [run for run in runs if isinstance(run, Run)]
        numbers = {task: at for at, task in enumerate(dict.fromkeys(run.task for run in on_mesh))}
        in_threads(self.predict, {run.choice for run in on_mesh})
        nests: dict[tuple[Task, Choice], Nest] = {}
        steps = {}
        for position, run in enumerate(on_mesh):
            task, number = run.task, numbers[run.task]
            base, early = sram.buffers[number], dict(sram.early[number])
            params = address_params(run, network, dram, sram)
            params |= numeric_params((layer.name for layer in task.layers), scales.numerics)
            if run.choice.ahead:
                later = sram.early[number + task.ahead_by]
                early |= {next_role(name): at for name, at in later.items()}
                theirs = address_params(on_mesh[position + task.ahead_by], network, dram, sram)
                params |= {next_role(name): address for name, address in theirs.items()}
            if (task, run.choice) not in nests:
                nests[task, run.choice] = pipeline.finish(self._vectorised(run.choice), base, early)
                if dump:
                    self._dump(run, base, early, dump)
            buffers, address = {}, base
            for name, words in self._schedule(run.choice).buffers.items():
                buffers[name], address = (address, words), address + words
            steps[id(run)] = Step(
                run, nests[task, run.choice], buffers, params, self.predict(run.choice)
            )
        return [run if isinstance(run, Host) else steps[id(run)] for run in runs]
