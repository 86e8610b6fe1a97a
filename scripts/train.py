"""Run `unfolded-bdd-train` from a checkout."""

from unfolded_bdd.cli.train import main

if __name__ == "__main__":
    main()
