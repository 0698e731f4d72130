"""The page of `tpmctl fabric --page`, and the table of links that the command prints too."""

from pathlib import Path
from typing import Any

from tpm.report.fabric_drawing import draw_fabric, health
from tpm.report.page import Page

LINK_HEADINGS = ["hop", "from", "to", "our paths", "elephants", "utilisation", "health"]


def link_rows(links: list[dict[str, Any]]) -> list[list[object]]:
    return [
        [
            *(link[key] for key in ("hop", "a", "b", "paths", "elephants")),
            None if link["utilisation"] is None else f"{link['utilisation']:.0%}",
            health(link),
        ]
        for link in links
    ]


def write_fabric_page(report: dict[str, Any], file: Path) -> None:
    page, links = Page(f"The fabric as {report['host']} sees it"), report["links"]
    failed = [link for link in links if link["fault"]]
    counts = {
        "Peers": len({path["peer"] for path in report["paths"]}),
        "Paths": len(report["paths"]),
        "Routers": len(report["routers"]),
        "Links": len(links),
        "Failed links": len(failed),
    }
    page.paragraph(" ".join(f"{name}: {count}." for name, count in counts.items()))
    if failed:
        page.table(["failed link", "fault"], ([f"{k['a']} > {k['b']}", health(k)] for k in failed))
    if links:
        page.svg(draw_fabric(report))
        page.paragraph(
            "Paths begin at the black dot, which is this host. A number on a link counts the "
            "elephants of all hosts: blue for one, amber for more. A dashed red link has failed. "
            "A box is a router, with the addresses that the paths prove to be its own."
        )
        page.heading("Links")
        page.paragraph("Counts are followed only where this host's elephants could go.")
        page.table(LINK_HEADINGS, link_rows(links))
    page.save(file)
