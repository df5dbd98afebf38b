"""`gridless devices`."""

import click


@click.command("devices")
def command() -> None:
    """List audio inputs and known USB devices, the profiles that match, and what keeps one from working.

    A KrakenSDR behind Heimdall is not looked for: test it with 'gridless check'.
    """
    from ...acquire.devices.inventory import take_inventory

    for heading, findings in take_inventory().items():
        click.echo(f"{heading}:" if findings else f"{heading}: none found")
        for finding in findings:
            click.echo(f"  {finding.name}" + (f": {', '.join(finding.details)}" if finding.details else ""))
            if finding.profiles:
                click.echo(f"    profile: {', '.join(finding.profiles)}")
            if finding.remedy:
                click.echo(f"    problem: {finding.remedy}")
    click.echo(
        "Test one with 'gridless check --profile NAME'. For your own array, see 'gridless new-profile'.",
        err=True,
    )
