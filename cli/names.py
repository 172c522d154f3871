"""gridmargin names: lists a network's elements, with the names by which they can be referred to."""

from dataclasses import asdict

import click

from .options import json_option
from .output import print_json, print_table

KINDS = ("bus", "line", "transformer", "switch", "unit", "load", "shunt", "link")


@click.command()
@click.argument("source", metavar="STUDY_OR_NETWORK")
@click.option(
    "--kind",
    "kinds",
    multiple=True,
    type=click.Choice(KINDS),
    help="List only elements of this kind. Can be repeated.",
)
@click.option(
    "--match",
    metavar="TEXT",
    default="",
    help="List only the elements whose names or location contain this text, in any letter case.",
)
@json_option
def names(source: str, kinds: tuple[str, ...], match: str, as_json: bool) -> None:
    """List a network's elements, with their IDs and other names.

    It also shows each element's location and its state in the network file. A study, a table's
    columns and a what-if option can use the ID or any of the other names.

    A branch's place lists its first terminal first. A flowgate measures the branch there, or at its
    second terminal if you write ID@2.

    STUDY_OR_NETWORK is a study file or a network file.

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
