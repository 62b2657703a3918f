"""The commands and their help."""

from pathlib import Path
from typing import Any

import click

import jaxmix
from jaxmix._cli import output, parts, process

_FILE = click.Path(path_type=Path, readable=False)
_cache_option = click.option(
    "--cache/--no-cache",
    default=True,
    help="Keep compiled programs on disk, so that later runs start sooner. JAXMIX_CACHE_DIR "
    "sets the folder.",
)
_json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object and nothing else."
)


def _assignments(_: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    values = {}
    for text in given:
        name, _sign, value = text.rpartition("=")
        try:
            values[name.strip()] = float(value)
        except ValueError:
            name = ""
        if not name:
            example = "'detection[Intercept]=0.5'"
            raise click.BadParameter(f"{text!r} is not of the form {example}.", param=option)
    return values


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(jaxmix.__version__, prog_name="jaxmix")
def main() -> None:
    """Estimate how many animals there are from counts that miss some of them.

    Count the same sites several times. How much a site's counts differ shows how many animals are
    missed, and an N-mixture model turns that into abundance.

    \b
    Start with:
      jaxmix fit counts.csv --abundance "~ elev" --detection "~ date"
      jaxmix fit --help
    """


@main.command(short_help="Fit one model to a file of counts.")
@click.argument("file", type=_FILE)
@click.option("--count", default="count", metavar="COL", help="The column of counts [count].")
@click.option("--site", default="site", metavar="COL", help="The column of sites [site].")
@click.option("--visit", metavar="COL", help="The column of visits [visit, if there is one].")
@click.option("--period", metavar="COL", help="The column of years or seasons, if several.")
@click.option("--encoding", metavar="NAME", help="The file's code page, if it is not Unicode.")
@click.option("--abundance", default="~ 1", metavar="FORMULA", help="For log mean abundance [~ 1].")
@click.option("--detection", default="~ 1", metavar="FORMULA", help="For logit detection [~ 1].")
@click.option(
    "--distribution",
    default="poisson",
    type=click.Choice(list(parts.KINDS["abundance"]), case_sensitive=False),
    help="How abundance varies between like sites [poisson]: negbin allows clumping, zip extra "
    "empty sites, zinb both, and mixture hidden classes of site.",
)
@click.option("--dispersion", metavar="FORMULA", help="For the log size of negbin and zinb.")
@click.option("--zero", metavar="FORMULA", help="For the logit share of zeros in zip and zinb.")
@click.option("--classes", type=int, help="The number of classes in a mixture [2].")
@click.option("--ratio", metavar="FORMULA", help="For the log ratio of a mixture's class means.")
@click.option("--mixing", metavar="FORMULA", help="For the log odds of a mixture's classes.")
@click.option(
    "--dynamics",
    metavar="NAME",
    help="How abundance changes between periods: exponential, ricker, gompertz, constant, "
    "autoregressive or notrend. Needs --period.",
)
@click.option(
    "--growth", metavar="FORMULA", help="For r in exponential; log r in ricker, gompertz."
)
@click.option("--capacity", metavar="FORMULA", help="For log K in ricker and gompertz.")
@click.option("--survival", metavar="FORMULA", help="For logit survival, in the other dynamics.")
@click.option("--recruitment", metavar="FORMULA", help="For log recruitment.")
@click.option("--immigration", metavar="FORMULA", help="For log immigration; '~ 1' turns it on.")
@click.option(
    "--step-zero", metavar="FORMULA", help="For the logit chance of a step without young."
)
@click.option("--generations", type=int, help="The number of steps between periods [1].")
@click.option(
    "--first-visit",
    is_flag=True,
    help="Start each site at its first count, as unmarked does, and not at the study's start.",
)
@click.option(
    "--max-abundance",
    type=int,
    metavar="K",
    help="Cut the sum over abundance at K, as unmarked does. It is best left out.",
)
@click.option(
    "--fixed",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_assignments,
    help="Hold a coefficient, on its link scale: --fixed 'detection[Intercept]=0'. Repeatable.",
)
@click.option(
    "--start",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_assignments,
    help="Start a coefficient from this value. Repeatable.",
)
@click.option("--restarts", default=0, help="Try this many scattered starts as well [0].")
@_json_option
@_cache_option
def fit(file: Path, as_json: bool, cache: bool, **given: Any) -> None:
    """Fit one N-mixture model to the counts in FILE, and print its estimates.

    \b
    FILE is a CSV file with a row for each visit to a site:
      site,visit,count,elev,date
      A,1,3,540,12
      A,2,1,540,40
      B,1,0,1210,15
    or a row for each site, in unmarked's wide layout (y.1, y.2, date.1, date.2, elev).
    Leave a cell empty where a visit was missed.

    Formulas are written as in R: "~ elev + I(elev^2) + habitat + offset(log(area))". A covariate
    of abundance has one value for each site, and one of detection may change between visits.
    With --dynamics, abundance is that of the first period, and a covariate's value in one period
    drives the step to the next.

    \b
    The last lines give a status. Any but the first comes with advice:
      converged       an ordinary maximum
      unbounded       abundance has no estimate: ever more animals, ever less seen, fit better
      boundary        some other coefficient runs to infinity; the rest can be used
      unidentifiable  the data cannot tell some coefficients apart
      failed          no maximum was found

    \b
    Examples:
      jaxmix fit counts.csv --abundance "~ elev + forest" --detection "~ date + I(date^2)"
      jaxmix fit birds.csv --count blackbird --distribution negbin --json
      jaxmix fit routes.csv --period year --dynamics ricker --immigration "~ 1"
    """

    def take(*names: str) -> dict[str, Any]:
        return {name: given[name] for name in names if given[name] is not None}

    with process.plain_messages():
        if cache:
            process.use_cache()
        options = take("dispersion", "zero", "classes", "ratio", "mixing")
        options["formula"] = given["abundance"]
        abundance = _part("abundance", "--distribution", given["distribution"], options)
        options = take(
            "growth", "capacity", "survival", "recruitment", "immigration", "generations"
        )
        options |= {"zero": given["step_zero"]} if given["step_zero"] else {}
        options |= {"start": "first_visit"} if given["first_visit"] else {}
        if given["dynamics"] and not given["period"]:
            raise jaxmix.ModelError("--dynamics needs --period, the column of years or seasons.")
        dynamics = _part("dynamics", "--dynamics", given["dynamics"], options)
        model = jaxmix.Model(abundance, jaxmix.Binomial(given["detection"]), dynamics)
        counts = jaxmix.read_counts(file, **take("count", "site", "visit", "period", "encoding"))
        result = jaxmix.fit(model, counts, **take("max_abundance", "fixed", "start", "restarts"))
        click.echo(output.as_json(output.record(result)) if as_json else result.summary())


def _part(role: str, flag: str, chosen: str | None, options: dict[str, Any]) -> Any:
    """The part that flags describe. A flag that it has no use for is refused."""
    kinds = parts.KINDS[role]
    allowed = [] if chosen is None else parts.options_of(parts.kind_of(role, chosen))
    for option in set(options) - set(allowed):
        takers = [name for name, kind in kinds.items() if option in parts.options_of(kind)]
        renamed = {"zero": "step-zero", "start": "first-visit"} if role == "dynamics" else {}
        raise jaxmix.ModelError(
            f"--{renamed.get(option, option)} needs {flag} {' or '.join(takers)}."
        )
    return None if chosen is None else parts.build(role, chosen, options)


@main.command(short_help="Run the analysis in a config file.")
@click.argument("config", type=_FILE)
@click.option("--data", type=_FILE, metavar="FILE", help="Use these counts, not the config's.")
@click.option("--species", metavar="NAME", help="Read the data as a BBS release, for this species.")
@click.option("--max-abundance", type=int, metavar="K", help="Cut every model's sum at K.")
@click.option(
    "--output",
    "folder",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="FOLDER",
    help="Write the coefficients, site abundances and AIC table there as CSV files.",
)
@_json_option
@_cache_option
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
