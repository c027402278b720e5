# Written by provision-users, which replaces any edit. Login shells and each user's server source it.

if [ "$(id -u)" != 0 ]; then
    export WORKSTATION_LAYER=1
    case ":$PATH:" in
        *":$HOME/.local/bin:"*) ;;
        *) export PATH="$HOME/.local/bin:$PATH" ;;
    esac
    if [ -r "$HOME/.config/workstation/env" ]; then
        . "$HOME/.config/workstation/env"
    fi
fi
