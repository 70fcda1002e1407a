from panelzoo.cli import main

main()
