"""The `jaxmix` command, and `jaxmix run`."""

import dataclasses
from pathlib import Path
from typing import Any

import click

import jaxmix
from jaxmix._cli import (
    estimator_commands,
    fit_command,
    flags,
    output,
    process,
    sample_command,
    simulate_command,
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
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
@click.option(
    "--output",
    "folder",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="FOLDER",
    help="Write every table, site abundances included, there as CSV files. Studies keep their "
    "replicates there, and go on from them.",
)
@flags.as_json
@flags.cache
@flags.hardware
def run(config: Path, folder: Path | None, as_json: bool, cache: bool, **overrides: Any) -> None:
    """Fit the models in CONFIG, a TOML file, and rank them by AIC.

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

    with process.plain_messages():
        if cache:
            process.use_cache()
        say = (lambda _: None) if as_json else click.echo
        found = analysis.run(config, folder, say, **overrides)
        if as_json:
            click.echo(output.as_json(found))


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
