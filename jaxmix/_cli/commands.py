"""The `jaxmix` command, and `jaxmix run`."""

import dataclasses
import gc
from pathlib import Path
from typing import Any

import click

import jaxmix
from jaxmix._cli import (
    estimator_commands,
    fit_command,
    flags,
    keeper,
    output,
    process,
    sample_command,
    simulate_command,
)
from jaxmix._errors import ConfigError


class _Commands(click.Group):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run as a script does, in a process that ends with the command."""
        # The imports' objects last to the end, and searching them for garbage takes half a second.
        gc.freeze()
        return super().__call__(*args, **kwargs)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(jaxmix.__version__, prog_name="jaxmix")
def main() -> None:
    """Estimate how many animals there are from counts that miss some of them.

    Count the same sites several times. How much a site's counts differ shows how many animals are
    missed, and an N-mixture model turns that into abundance.

    \b
    Start with:
      jaxmix fit counts.csv --abundance "~ elev" --detection "~ date"
      jaxmix fit passes.csv --protocol removal --cell pass
      jaxmix fit --help
    """


main.add_command(fit_command.fit)
main.add_command(sample_command.sample)
main.add_command(simulate_command.simulate)
main.add_command(estimator_commands.estimate)
main.add_command(estimator_commands.removal)
main.add_command(estimator_commands.singing)


@main.command(short_help="Run the analysis in a config file.")
@click.argument("config", type=flags.FILE)
@click.option("--data", type=flags.FILE, metavar="FILE", help="Use these data, not the config's.")
@click.option("--species", metavar="NAME", help="Read the data as a BBS release, for this species.")
@click.option("--max-abundance", type=int, metavar="K", help="Cut every model's sum at K.")
@click.option(
    "--replicates",
    type=flags.REPLICATES,
    metavar="N",
    help="Give every study and bootstrap N replicates.",
)
@click.option(
    "--study", "studies", multiple=True, metavar="NAME", help="Run only this study. Repeatable."
)
@flags.output(
    "Write every table, site abundances included, there as CSV files. Studies keep their "
    "replicates there, and go on from them."
)
@click.option("--excel", is_flag=True, help="With --output, put the tables in tables.xlsx too.")
@click.option(
    "--save",
    is_flag=True,
    help="With --output, keep each fit, search, posterior, bootstrap and study for jaxmix.load.",
)
@click.option(
    "--report",
    type=flags.FILE,
    metavar="FILE",
    help="Where to write the HTML report [report.html in the folder of --output; or else here, "
    "named after the config].",
)
@click.option("--no-report", is_flag=True, help="Write no report.")
@flags.as_json
@flags.cache
@flags.hardware
def run(config: Path, folder: Path | None, as_json: bool, cache: bool, **given: Any) -> None:
    """Fit the models in CONFIG, a TOML file, rank them by AIC, and write a report with figures.

    \b
    For example:
      [data]
      file = "counts.csv"      # relative to the config
      count = "blackbird"
    \b
      [[model]]
      name = "elevation"
      abundance = "~ elev"     # a bare formula is a Poisson
      detection = "~ date"
    \b
      [[model]]
      name = "clumped"
      abundance = { kind = "NegativeBinomial", formula = "~ elev" }
      detection = "~ date"
    \b
      [report]
      grid = "country.csv"     # also total abundance over these places
      profile = true           # also profile-likelihood intervals

    \b
    Other sections, none of which is needed:
      [simulate]               # surveys of known species, in place of [data]
      [protocol]               # the detection settings that all models share
      [select]                 # rank every submodel of the largest model
      [bootstrap]              # test the fits, and find intervals
      [[sample]]               # draw from a model's posterior
      [[sbc]]                  # check that sampler on surveys drawn from the prior
      [[study]]                # bias, coverage and power on simulated surveys
      [[calibration]]          # how often the bootstrap's tests reject a true model
      [[estimator]]            # jackknife, chao, lee_chao or removal_by_site
      [singing]                # availability from singing, and abundance corrected by it
      [[tracks]]               # density from snow tracks, with totals and maps
      [[track_study]]          # those methods on simulated populations
    """
    # Only configs need their validator, so `jaxmix fit` does not wait for it to load.
    from jaxmix._cli import analysis

    with process.plain_messages(cache) as heard:
        save, excel, report, no_report = map(given.pop, ("save", "excel", "report", "no_report"))
        if (save or excel) and folder is None:
            raise ConfigError(f"--{'save' if save else 'excel'} needs a folder. Give --output.")
        if report and no_report:
            raise ConfigError("Give --report or --no-report, but not both.")
        report, kept = (
            keeper.checked(report, "--report", ".html"),
            keeper.Keeper(folder, heard, save),
        )
        found = analysis.run(config, kept, (lambda _: None) if as_json else click.echo, **given)
        if as_json:
            click.echo(output.as_json(found))
        if excel:
            kept.write_workbook()
        if report:
            kept.write_report(report, as_json, quietly=True)
        elif not no_report:
            kept.write_default_report(config, as_json)


@main.command(short_help="Show the hardware that would be used, and why.")
@flags.as_json
@flags.hardware
def devices(as_json: bool) -> None:
    """Show the devices, precision and memory budget that other commands would use, and why.

    JAXMIX_DEVICE, JAXMIX_PRECISION and JAXMIX_MEMORY stand in for the flags, in every command.
    """
    with process.plain_messages():
        found = jaxmix.devices()
        click.echo(output.as_json(dataclasses.asdict(found)) if as_json else repr(found))
