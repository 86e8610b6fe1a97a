"""Run `unfolded-bdd-evaluate` from a checkout."""

from unfolded_bdd.cli.evaluate import main

if __name__ == "__main__":
    main()
