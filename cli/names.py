"""gridmargin names: the elements of a network, as a study, a table or a what-if can name them."""

from dataclasses import asdict

import click

from .options import json_option
from .output import print_json, print_table

KINDS = ("bus", "line", "transformer", "switch", "unit", "load", "shunt", "link")


@click.command()
@click.argument("source", metavar="STUDY_OR_NETWORK")
@click.option(
    "--kind", "kinds", multiple=True, type=click.Choice(KINDS), help="Only these. May repeat."
)
@click.option(
    "--match",
    metavar="TEXT",
    default="",
    help="Only the elements that have this text in a name or a place, in any letter case.",
)
@json_option
def names(source: str, kinds: tuple[str, ...], match: str, as_json: bool) -> None:
    """List a network's elements, with their IDs, other names, places and saved states.

    An element goes by its ID or by any of its other names: in a study, in the columns of a table,
    and in a what-if.

    \b
    Example:
      gridmargin names new-england-39 --kind transformer
      gridmargin names grid.xiidm.gz --kind switch --match COUPL
    """
    from ..grid.model.inventory import list_elements
    from ..study.inputs import load_study_network
    from ..tables import Sources

    network = load_study_network(source, Sources())
    elements = [
        element
        for element in list_elements(network)
        if element.kind in (kinds or KINDS) and element.mentions(match)
    ]
    if as_json:
        listing = [asdict(element) for element in elements]
        print_json(
            {"network": network.name, "elements": listing, "properties": network.grid.properties}
        )
        return
    if not elements:
        click.echo(f"{network.name} has no such element.")
        return
    print_table(
        ["kind", "ID", "other names", "place", "as saved"],
        ([e.kind, e.id, ", ".join(e.names), e.place, e.state] for e in elements),
    )
