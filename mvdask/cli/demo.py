from __future__ import annotations

import click


@click.command("demo")
@click.option("--assets", default=3000, show_default=True)
@click.option("--periods", default=23_424, show_default=True, help="Five-minute bars.")
@click.option("--wait", is_flag=True, help="Keep the dashboard up until Enter is pressed.")
def command(assets: int, periods: int, wait: bool) -> None:
    """Simulate a panel and optimize it on a local cluster."""
    import tempfile

    from mvdask.cli.printing import print_portfolio
    from mvdask.cli.terminal import reporting, say
    from mvdask.portfolio.optimize import optimize
    from mvdask.portfolio.synth import synth
    from mvdask.runtime.cluster import connect
    from mvdask.runtime.placement import Placement

    with (
        tempfile.TemporaryDirectory(prefix="mvdask-demo-") as folder,
        reporting(),
        connect(Placement(dashboard=True)),
    ):
        store = f"{folder}/panel.zarr"
        say(f"simulating {assets:,} assets × {periods:,} five-minute bars")
        synth(store, assets=assets, periods=periods)
        print_portfolio(optimize(store, target_quantile=0.6))
        if wait:
            click.pause("Press Enter to stop the cluster.", err=True)
