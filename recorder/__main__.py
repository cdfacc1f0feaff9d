from recorder.operate.cli import main

main()
