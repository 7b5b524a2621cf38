//! The older names of public methods of [`Drive`]. They stay so that existing programs compile.

use super::handle::Drive;
use crate::error::Result;
use crate::scsi::{Nexus, Port, TaskManagementFunction, TaskManagementResponse};
use crate::state::alua::AluaState;
use crate::unit::inject::HealthSetting;

impl Drive {
    /// Another name for [`Self::task_management`].
    pub fn manage(&self, nexus: Nexus, function: TaskManagementFunction) -> TaskManagementResponse {
        self.task_management(nexus, function)
    }

    /// Another name for [`Self::set_spinup_notify`].
    pub fn spinup_notify(&self, enabled: bool) {
        self.set_spinup_notify(enabled);
    }

    /// Another name for [`Self::set_for_port`].
    pub fn set_on(&self, port: Option<Port>, settings: &[HealthSetting]) -> Result<()> {
        self.set_for_port(port, settings)
    }

    /// Another name for [`Self::raise_unit_attention`].
    pub fn attention(&self, asc: u8, ascq: u8, host: Option<u8>, port: Option<Port>) -> Result<()> {
        self.raise_unit_attention(asc, ascq, host, port)
    }

    /// Another name for [`Self::set_alua_state`].
    pub fn alua(&self, port: Port, state: AluaState) -> Result<()> {
        self.set_alua_state(port, state)
    }

    /// Another name for [`Self::set_alua_preferred`].
    pub fn prefer(&self, port: Port, preferred: bool) -> Result<()> {
        self.set_alua_preferred(port, preferred)
    }
}
