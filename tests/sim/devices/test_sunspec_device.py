"""The simulated device as pysunspec2's own client sees it."""

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException

from feederflex.sim.devices.modbus import modbus_server
from feederflex.sim.devices.sunspec import SunSpecDevice
from tests.support.setpoints import Clock, inverter


def test_it_is_scanned_and_commanded_and_with_no_timer_holds_its_command():
    clock = Clock()
    device = SunSpecDevice(inverter(), clock=clock)
    with modbus_server(device) as port:
        client = SunSpecModbusClientDeviceTCP(ipaddr="127.0.0.1", ipport=port, timeout=30)
        client.scan()
        assert [model.model_id for model in client.model_list] == [1, 701, 702, 704, 713]
        control, measured, storage = (client.models[number][0] for number in (704, 701, 713))
        control.WSetMod.value, control.WSetEna.value, control.WSet.cvalue = 1, 1, 9000
        control.write()
        clock.advance(3600)
        measured.read()
        storage.read()
        assert (measured.W.cvalue, storage.SoC.cvalue) == (9000, 50)
        storage.SoC.cvalue = 99
        with pytest.raises(ModbusClientException):
            storage.write()
        client.disconnect()
