"""The command line: app.py is the entry point, and the other modules are named after commands.

They share options.py and mandate_options.py, output.py and wiring.py. They may import any other
package, but do so inside the command that needs it, so that --help loads no numerical library.
"""
