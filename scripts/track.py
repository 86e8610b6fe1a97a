"""Run `unfolded-bdd-track` from a checkout."""

from unfolded_bdd.cli.track import main

if __name__ == "__main__":
    main()
