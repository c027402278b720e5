# A pod has neither PAM nor systemd, which read this file on a host.
if [ -r /etc/environment ]; then
    set -a
    . /etc/environment
    set +a
fi
export GEMINI_CLI_SYSTEM_DEFAULTS_PATH=@GEMINI_DEFAULTS@

