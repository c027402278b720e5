# Written by provision-users, which replaces any edit. bash and zsh source it, for `ssh host command`.

# A shell that descends from one with the layer keeps what its parent has set.
if [ -n "${SSH_CONNECTION-}" ] && [ -z "${WORKSTATION_LAYER-}" ] && [ -r /etc/profile.d/workstation.sh ]; then
    case $- in
        *i*) ;;
        # scp, rsync and git speak over the standard streams.
        *) . /etc/profile.d/workstation.sh </dev/null >/dev/null ;;
    esac
fi
