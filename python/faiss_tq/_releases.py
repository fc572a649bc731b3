"""The faiss-cpu releases that this wheel serves. CMake reads the table too."""

# A release's layout is named for the first release that has it: 11501 stands for 1.15.1.
LAYOUTS = {
    "1.14.2": 11402,
    "1.14.3": 11402,
    "1.15.0": 11402,
    "1.15.1": 11501,
    "1.16.0": 11600,
    "1.16.1": 11601,
}
