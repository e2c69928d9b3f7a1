# What the scripts in this folder share.

fail() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

# require PROGRAM...
require() {
    ((EUID == 0)) || fail "needs root"
    for program; do
        command -v "$program" >/dev/null || fail "needs $program; .ci/run lists the packages"
    done
}

# within SECONDS COMMAND...: whether the command comes to succeed in that time.
within() {
    local end=$((SECONDS + $1))
    while ! "${@:2}"; do
        ((SECONDS <= end)) || return 1
        sleep 0.1
    done
}

(($#)) || fail "give a command to run, such as bash"
